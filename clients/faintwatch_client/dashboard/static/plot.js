// A uPlot chart that fills its box, follows the theme, and shades events.

import { element } from "./dom.js";

const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);
const plots = [];

// A canvas cannot use CSS variables, so have the browser resolve them.
const probe = document.body.appendChild(element("span", { hidden: true }));
function colour(name) {
  probe.style.color = `var(--${name})`;
  return getComputedStyle(probe).color;
}

export const restyle = () => plots.forEach((plot) => plot.rebuild());
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", restyle);

export class Plot {
  // options: colour; x and y ({label, splits, scale}); threshold; envelope (two series, filled between);
  // reference (a second, dashed series); sync (a name shared by plots whose cursors move together);
  // onCursor(index); onMark(mark).
  constructor(box, options) {
    Object.assign(this, { box, options, chart: null, data: null, range: [0, 1], marks: [] });
    new ResizeObserver(() => this.rebuild()).observe(box);
    plots.push(this);
  }

  // marks: [{from, to}] on the x axis.
  show(data, range, marks) {
    Object.assign(this, { data, range, marks });
    if (this.chart) this.chart.setData(data);
    else this.rebuild();
  }

  rebuild() {
    this.chart?.destroy();
    this.chart = null;
    const { box, options } = this;
    if (!this.data || !box.clientWidth || !box.clientHeight) return;
    const unit = rem();
    const stroke = colour(options.colour);
    this.red = colour("bad");
    const axis = ({ label, splits }, more) => ({
      stroke: colour("muted"),
      font: `${Math.round(0.82 * unit)}px system-ui, sans-serif`,
      grid: { stroke: colour("line"), width: 1 },
      ticks: { show: false },
      values: (_, values) => values.map((value) => (value == null ? "" : label(value))),
      ...(splits && { splits, filter: (_, values) => values }),
      ...more,
    });
    const line = { stroke, width: (options.envelope ? 0.07 : 0.1) * unit, points: { show: false } };
    const reference = { ...line, stroke: colour("muted"), dash: [0.3 * unit, 0.25 * unit] };
    this.chart = new uPlot(
      {
        width: box.clientWidth,
        height: box.clientHeight,
        padding: [0.8 * unit, 1.8 * unit, 0, 0],
        legend: { show: false },
        cursor: { y: false, drag: { x: false }, points: { show: false }, sync: { key: options.sync } },
        scales: { x: { range: () => this.range, ...options.x.scale }, y: options.y.scale },
        axes: [
          axis(options.x, { size: 1.6 * unit, space: 6.5 * unit }),
          axis(options.y, { size: 4.6 * unit, space: 1.7 * unit }),
        ],
        series: [{}, line, options.envelope && line, options.reference && reference].filter(Boolean),
        bands: options.envelope ? [{ series: [1, 2], fill: stroke }] : [],
        hooks: {
          drawAxes: [(chart) => this.drawMarks(chart)],
          draw: [(chart) => options.threshold && this.drawThreshold(chart)],
          setCursor: [(chart) => options.onCursor?.(chart.cursor.idx)],
        },
      },
      this.data,
      box,
    );
    this.chart.over.addEventListener("click", () => this.click());
  }

  click() {
    const { chart } = this;
    const near = ({ from, to }) =>
      chart.valToPos(from, "x") - 8 < chart.cursor.left && chart.cursor.left < chart.valToPos(to, "x") + 8;
    const mark = this.marks.findLast(near);
    if (mark) this.options.onMark?.(mark);
  }

  drawMarks(chart) {
    const { ctx, bbox } = chart;
    const size = 0.35 * rem() * devicePixelRatio;
    ctx.save();
    ctx.fillStyle = this.red;
    for (const { from, to } of this.marks) {
      if (to < this.range[0] || from > this.range[1]) continue;
      const left = Math.max(chart.valToPos(from, "x", true), bbox.left);
      const right = Math.min(chart.valToPos(to, "x", true), bbox.left + bbox.width);
      const middle = (left + right) / 2;
      const width = Math.max(right - left, size);
      ctx.globalAlpha = 0.17;
      ctx.fillRect(middle - width / 2, bbox.top, width, bbox.height);
      ctx.globalAlpha = 1;
      ctx.beginPath();
      ctx.moveTo(middle - size, bbox.top - 1.6 * size);
      ctx.lineTo(middle + size, bbox.top - 1.6 * size);
      ctx.lineTo(middle, bbox.top);
      ctx.fill();
    }
    ctx.restore();
  }

  drawThreshold(chart) {
    const { ctx, bbox } = chart;
    const unit = rem() * devicePixelRatio;
    const y = chart.valToPos(this.options.threshold, "y", true);
    ctx.save();
    ctx.strokeStyle = ctx.fillStyle = this.red;
    ctx.lineWidth = 0.1 * unit;
    ctx.setLineDash([0.5 * unit, 0.35 * unit]);
    ctx.beginPath();
    ctx.moveTo(bbox.left, y);
    ctx.lineTo(bbox.left + bbox.width, y);
    ctx.stroke();
    ctx.font = `600 ${0.82 * unit}px system-ui, sans-serif`;
    ctx.textAlign = "left";
    ctx.textBaseline = "bottom";
    ctx.fillText("threshold", bbox.left + 0.3 * unit, y - 0.2 * unit);
    ctx.restore();
  }
}
