// The history's plots: counts by time and by azimuth, over the spans in which the stream was blind.

import { AZIMUTH_AXIS } from "./azimuths.js";
import { $ } from "./dom.js";
import { moment } from "./format.js";
import { Plot } from "./plot.js";
import { colour } from "./theme.js";
import { drawRose } from "./view/compass.js";

let counts = null;

const edge_s = (bin) => (counts.since_ns + bin * counts.bin_ns) / 1e9;

// The time of day, or the date at midnight.
function timeLabel(seconds) {
  const [day, time] = moment(seconds).split(" ");
  return time.startsWith("00:00:00") ? day : time.slice(0, time.slice(6, 8) === "00" ? 5 : 8);
}

// Draws with `fill(from_s, to_s, low, high)`, which takes values on the plot's scales.
class BinnedPlot extends Plot {
  drawMarks(chart) {
    const { ctx, bbox } = chart;
    const fill = (from_s, to_s, low, high) => {
      const [left, right] = [from_s, to_s].map((time_s) => Math.round(chart.valToPos(time_s, "x", true)));
      const [bottom, top] = [low, high].map((value) => chart.valToPos(value, "y", true));
      ctx.fillRect(left, top, Math.max(right - left - devicePixelRatio, devicePixelRatio), bottom - top);
    };
    ctx.save();
    ctx.beginPath();
    ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
    ctx.clip();
    Object.assign(ctx, { fillStyle: colour("warn"), globalAlpha: 0.22 });
    for (const { start_ns, stop_ns } of counts.blind)
      fill(start_ns / 1e9, stop_ns / 1e9, 0, chart.scales.y.max);
    ctx.globalAlpha = 1;
    this.options.drawBins(ctx, fill);
    ctx.restore();
  }

  click() {
    this.options.onTime(this.chart.posToVal(this.chart.cursor.left, "x"));
  }
}

// From the bottom up: real, false, unmarked alarms, and the ignored.
function drawBars(context, fill) {
  const { events, ignored } = counts.by_time;
  const { real, false: wrong } = counts.alarms_by_time ?? counts.by_time;
  const colours = ["good", "bad", "accent", "muted"].map(colour);
  events.forEach((all, bin) => {
    const marked = real[bin] + wrong[bin];
    const tops = [0, real[bin], marked, Math.max(all - ignored[bin], marked), all];
    colours.forEach((fillStyle, part) => {
      context.fillStyle = fillStyle;
      fill(edge_s(bin), edge_s(bin + 1), tops[part], tops[part + 1]);
    });
  });
}

function drawCells(context, fill) {
  const most = counts.cells.reduce((largest, [, , n]) => Math.max(largest, n), 1);
  const width = 360 / counts.by_azimuth.length;
  context.fillStyle = colour("accent");
  for (const [bin, sector, n] of counts.cells) {
    context.globalAlpha = most === 1 ? 1 : 0.35 + (0.65 * Math.log(n)) / Math.log(most);
    fill(edge_s(bin), edge_s(bin + 1), sector * width, (sector + 1) * width);
  }
}

// Returns a function that shows an answer to `counts`. `onTime` gets the time that is clicked.
export function historyPlots(onTime) {
  const common = { sync: "history", colour: "muted", x: { label: timeLabel }, onTime };
  const countAxis = {
    label: (value) => (Number.isInteger(value) ? value.toLocaleString("en") : ""),
    scale: { range: () => [0, Math.max(4, 1.05 * Math.max(...counts.by_time.events))] },
  };
  const plots = [
    new BinnedPlot($("history-times"), { ...common, y: countAxis, drawBins: drawBars }),
    new BinnedPlot($("history-azimuths"), { ...common, y: AZIMUTH_AXIS, drawBins: drawCells }),
  ];
  return (answer) => {
    counts = answer;
    const range = [counts.since_ns / 1e9, counts.until_ns / 1e9];
    $("history-directions").hidden = !counts.cells.length;
    $("history-rose").toggleAttribute("hidden", !counts.cells.length);
    drawRose($("history-rose"), counts.by_azimuth);
    for (const plot of plots) plot.show([range, [null, null]], range, []);
  };
}
