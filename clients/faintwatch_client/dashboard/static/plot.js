// A uPlot chart that fills its box, follows the theme, and shades events.

import { colour, onRestyle, rem } from "./theme.js";

export class Plot {
  // options: colour; x and y ({label, splits, scale}); threshold; sync (a name shared by plots whose cursors
  // move together); onCursor(index); onMark(mark).
  constructor(box, options) {
    Object.assign(this, { box, options, chart: null, data: null, range: [0, 1], marks: [] });
    new ResizeObserver(() => this.rebuild()).observe(box);
    onRestyle(() => this.rebuild());
  }

  // marks: [{from, to, event}] on the x axis.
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
    [this.red, this.grey] = [colour("bad"), colour("muted")];
    const axis = ({ label, splits }, more) => ({
      stroke: colour("muted"),
      font: `${Math.round(0.82 * unit)}px system-ui, sans-serif`,
      grid: { stroke: colour("line"), width: 1 },
      ticks: { show: false },
      values: (_, values) => values.map((value) => (value == null ? "" : label(value))),
      ...(splits && { splits, filter: (_, values) => values }),
      ...more,
    });
    const line = { stroke, width: 0.1 * unit, points: { show: false } };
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
        series: [{}, line],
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

  // From the pointer to a mark, in pixels.
  distance({ from, to }) {
    const { chart } = this;
    return Math.max(
      chart.valToPos(from, "x") - chart.cursor.left,
      chart.cursor.left - chart.valToPos(to, "x"),
      0,
    );
  }

  click() {
    const near = this.marks.filter((mark) => this.distance(mark) < 10);
    const mark = near.reverse().sort((a, b) => this.distance(a) - this.distance(b))[0];
    if (mark) this.options.onMark?.(mark);
  }

  drawMarks(chart) {
    const { ctx, bbox } = chart;
    const size = 0.35 * rem() * devicePixelRatio;
    ctx.save();
    for (const { from, to, event } of this.marks) {
      if (to < this.range[0] || from > this.range[1]) continue;
      ctx.fillStyle = event.ignored ? this.grey : this.red;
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
