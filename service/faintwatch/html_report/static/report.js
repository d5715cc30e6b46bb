// A scan's report: the overview, the list of events, and the event view. All its data is in the page.

import { azimuthPlot } from "./azimuths.js";
import { $, element, setText } from "./dom.js";
import { count, duration, figure, hertz, utc } from "./format.js";
import { levelPlot, statisticPlot } from "./statistic.js";
import { COLUMNS, Table } from "./table.js";
import { EventView } from "./view/view.js";

const ROWS_PER_PAGE = 500;

const scan = JSON.parse($("scan").textContent);
const seconds = (value) =>
  `${Number(value.toFixed(Math.min(Math.ceil(Math.log10(scan.rate_hz)), 6) || 0))} s`;
const view = new EventView((by) => open(table.events[table.events.indexOf(view.event) + by]));
const clipColumn = { title: "Clip", value: (event) => (event.seq in scan.clips ? "yes" : "left out") };
const table = new Table($("events"), open, [
  { title: "Event", value: (event) => event.seq },
  { title: "Start", value: (event) => event.start_s, text: (event) => seconds(event.start_s) },
  ...COLUMNS,
  { title: "UTC", value: (event) => event.time_s, text: (event) => utc(event.time_s) },
  ...(Object.keys(scan.clips).length < scan.events.length ? [clipColumn] : []),
]);
let rows = ROWS_PER_PAGE;

function open(event) {
  if (!event) return;
  const place = table.events.indexOf(event);
  view.open(`Event ${event.seq} at ${seconds(event.start_s)}`);
  view.showNeighbours(place > 0, place < table.events.length - 1);
  view.showFacts(event, scan.positions_m);
  if (event.seq in scan.clips) view.showClip(scan.clips[event.seq]);
  else
    view.showNote(
      "Its samples were left out, to keep this page small. scan --clips writes those of every event.",
    );
}

function showHeading() {
  const ignored = scan.ignored_count ? `, and ${scan.ignored_count.toLocaleString("en")} ignored` : "";
  const found = count(scan.event_count - scan.ignored_count, "event");
  document.title = `${scan.title} · Faintwatch`;
  setText($("title"), scan.title);
  setText($("headline"), `${found} in ${duration(scan.duration_s)}${ignored}`);
  const about = [
    scan.time_s !== null && `from ${utc(scan.time_s)} UTC`,
    `${count(scan.channels, "channel")} at ${hertz(scan.rate_hz)}`,
    `searched from ${scan.band_hz.map(hertz).join(" to ")}`,
    `false alarms set to ${figure(scan.false_alarms_per_hour)} an hour`,
    scan.trained_on_s && `trained on ${scan.trained_on_s.map(seconds).join(" to ")}`,
  ];
  setText($("about"), about.filter(Boolean).join(" · "));
}

function showLeftOut() {
  const clips = Object.values(scan.clips);
  const cut = clips.filter((c) => c.n_samples < c.clip_samples || c.channel_names.length < c.clip_channels);
  const of = (some, all) => `${some.toLocaleString("en")} of ${all.toLocaleString("en")}`;
  const parts = [
    scan.events.length < scan.event_count &&
      `the strongest ${of(scan.events.length, scan.event_count)} events are listed (scan --csv writes all)`,
    clips.length < scan.event_count &&
      `the strongest ${of(clips.length, scan.event_count)} events can be seen and heard (scan --clips writes all)`,
    cut.length && `${of(cut.length, clips.length)} clips are shortened or have fewer channels`,
    scan.notices.length < scan.notice_count &&
      `the first ${of(scan.notices.length, scan.notice_count)} notices are shown`,
  ].filter(Boolean);
  $("left-out").hidden = !parts.length;
  setText($("left-out"), `To keep this page small, ${parts.join("; ")}.`);
}

function showOverview() {
  const { time_s, ratio, input_db } = scan.overview;
  const range = [0, scan.duration_s];
  const marks = scan.events.map((event) => ({
    event,
    from: event.start_s,
    to: event.start_s + event.duration_s,
  }));
  const label = (value) =>
    `${Number(value.toPrecision(8)).toLocaleString("en", { maximumFractionDigits: 8 })} s`;
  const common = { sync: "scan", x: { label, scale: { time: false } }, onMark: (mark) => open(mark.event) };
  statisticPlot($("statistic"), common).show([time_s, ratio], range, marks);
  levelPlot($("level"), common).show([time_s, input_db], range, marks);
  const located = marks.filter(({ event }) => event.azimuth_deg !== null);
  $("azimuths").hidden = $("azimuths-title").hidden = !located.length;
  azimuthPlot($("azimuths"), common).show([range, [null, null]], range, located);
}

function showEvents() {
  table.show(scan.events, rows);
  $("events-panel").hidden = !scan.events.length;
  $("more").hidden = rows >= scan.events.length;
}

showHeading();
showLeftOut();
showOverview();
showEvents();
$("notes").append(
  ...scan.notes.map((note) => element("li", {}, note)),
  ...scan.notices.map(({ start_s, message }) => element("li", {}, `At ${seconds(start_s)}: ${message}`)),
);
$("more").addEventListener("click", () => {
  rows += ROWS_PER_PAGE;
  showEvents();
});
