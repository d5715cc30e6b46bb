// The whole clip in one strip: the power of all channels, and the part that the plots show.

import { svg } from "../dom.js";
import { clamp, energy, quantile } from "./signal.js";

const COLUMNS = 300;
const LEAST_RANGE_DB = 10;

// Against the median before the onset, or of all if the clip has nothing before it.
function levels(clip, channels) {
  const columns = Math.ceil(Math.min(COLUMNS, clip.n_samples / 16));
  const edge = (column) => Math.round((column * clip.n_samples) / columns);
  const level_db = Array.from({ length: columns }, (_, column) => {
    const parts = channels.map((channel) => energy(channel, edge(column), edge(column + 1)));
    const [sum, known] = parts.reduce((a, b) => [a[0] + b[0], a[1] + b[1]]);
    return 10 * Math.log10(sum / known);
  });
  const before = level_db.filter((_, column) => edge(column + 1) <= clip.onset_sample);
  const usual = quantile(before.length ? before : level_db, 0.5);
  return level_db.map((level) => level - usual);
}

// Returns how far each curve rises, in dB.
export function drawPower(strip, clip, before, after) {
  const curves = [levels(clip, before), levels(clip, after)];
  const peaks_db = curves.map((curve) => quantile(curve, 1));
  const top = Math.max(LEAST_RANGE_DB, ...peaks_db.filter(Number.isFinite));
  const bottom = clamp(quantile(curves.flat(), 0.02), -top, 0);
  const path = (curve) =>
    curve
      .map((level, index) => {
        if (!Number.isFinite(level)) return "";
        const point = `${(index + 0.5) / curve.length},${Math.min(0.05 + (0.85 * (top - level)) / (top - bottom), 1)}`;
        return (Number.isFinite(curve[index - 1]) ? "L" : "M") + point;
      })
      .join("");
  strip.replaceChildren(
    svg("rect", { y: 0, height: 1 }),
    svg("path", { class: "before", d: path(curves[0]) }),
    svg("path", { class: "after", d: path(curves[1]) }),
  );
  return peaks_db;
}

export function markShown(strip, [first, last], [from, to]) {
  strip.firstChild.setAttribute("x", (from - first) / (last - first));
  strip.firstChild.setAttribute("width", Math.max((to - from) / (last - first), 0.003));
}
