// Events by time and direction: a dot for each, with a bar for its 90 % interval.

import { Plot } from "./plot.js";
import { rem } from "./theme.js";

const NAMES = { 0: "N 0°", 90: "E 90°", 180: "S 180°", 270: "W 270°", 360: "N 360°" };

export const AZIMUTH_AXIS = {
  label: (value) => NAMES[value],
  splits: () => [0, 90, 180, 270, 360],
  scale: { range: () => [0, 360] },
};

class AzimuthPlot extends Plot {
  drawMarks(chart) {
    const { ctx, bbox } = chart;
    const unit = rem() * devicePixelRatio;
    const y = (azimuth) => chart.valToPos(azimuth, "y", true);
    ctx.save();
    for (const { from, event } of this.marks) {
      const x = chart.valToPos(from, "x", true);
      ctx.fillStyle = event.ignored ? this.grey : this.red;
      // An interval that crosses north goes on at the other edge.
      for (const turn of [-360, 0, 360]) {
        const top = Math.max(y(event.azimuth_deg + turn + event.azimuth_error_deg), bbox.top);
        const bottom = Math.min(
          y(event.azimuth_deg + turn - event.azimuth_error_deg),
          bbox.top + bbox.height,
        );
        if (top < bottom) ctx.fillRect(x - 0.05 * unit, top, 0.1 * unit, bottom - top);
      }
      ctx.beginPath();
      ctx.arc(x, y(event.azimuth_deg), 0.22 * unit, 0, 2 * Math.PI);
      ctx.fill();
    }
    ctx.restore();
  }

  distance({ from, event }) {
    const { chart } = this;
    const { left, top } = chart.cursor;
    return Math.hypot(chart.valToPos(from, "x") - left, chart.valToPos(event.azimuth_deg, "y") - top);
  }
}

export const azimuthPlot = (box, options) =>
  new AzimuthPlot(box, { ...options, colour: "muted", y: AZIMUTH_AXIS });
