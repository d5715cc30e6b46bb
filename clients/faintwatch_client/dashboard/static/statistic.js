// The two plots of a detector's working: the statistic against its threshold, and the raw input's level.

import { figure } from "./format.js";
import { Plot } from "./plot.js";

const LEAST_LEVEL_RANGE_DB = 10; // A tighter scale would blow the level's ripple up into peaks.

const powerOfTen = (value) =>
  `10${String(Math.round(Math.log10(value))).replace(/\d/g, (digit) => "⁰¹²³⁴⁵⁶⁷⁸⁹"[digit])}`;

// Ticks for a scale that is linear up to the threshold and logarithmic above it.
function ratioTicks(chart, _, low, high) {
  const apart = (a, b) =>
    Math.abs(chart.valToPos(a, "y") - chart.valToPos(b, "y")) > chart.axes[1].font[1] / devicePixelRatio + 6;
  const ticks = [1];
  const candidates = [0, ...Array.from({ length: 14 }, (_, power) => 10 ** (power + 1)), 3, 30, 300, 2, 0.5];
  for (const tick of candidates)
    if (tick <= high && ticks.every((other) => apart(tick, other))) ticks.push(tick);
  return ticks.sort((a, b) => a - b);
}

// `options` are those of a Plot.
export const statisticPlot = (box, options) =>
  new Plot(box, {
    ...options,
    colour: "accent",
    threshold: 1,
    y: {
      label: (value) => `${value < 1e4 ? figure(value) : powerOfTen(value)}×`,
      splits: ratioTicks,
      scale: {
        distr: 4,
        asinh: 1,
        range: (_, low, high) => [Math.max(Math.min(low ?? 0, 0), -1), Math.max(1.15 * high || 0, 2)],
      },
    },
  });

export const levelPlot = (box, options) =>
  new Plot(box, {
    ...options,
    colour: "muted",
    y: {
      label: (value) => `${figure(value)} dB`,
      scale: {
        range(_, low, high) {
          const margin = Math.max(1, (LEAST_LEVEL_RANGE_DB - (high - low)) / 2);
          return low == null ? [-60, 0] : [Math.round(low - margin), Math.round(high + margin)];
        },
      },
    },
  });
