// All channels on one time axis, each on its own scale: as traces, or as an image where those would not fit.

import { colour } from "../theme.js";
import { Frame, HEAT, paint } from "./frame.js";

const LEAST_TRACE_PX = 6;
const SIGNED = [
  [25, 70, 160],
  [245, 245, 245],
  [180, 25, 40],
];

// The least and greatest value in each of `columns`, and the largest size. Complex samples give their magnitude.
function envelope({ re, im }, start, stop, columns) {
  const [low, high] = [new Float32Array(columns).fill(NaN), new Float32Array(columns).fill(NaN)];
  let peak = 0;
  for (let i = start; i < stop; i++) {
    const value = im ? Math.sqrt(re[i] ** 2 + im[i] ** 2) : re[i];
    if (Number.isNaN(value)) continue;
    const column = Math.floor(((i - start) * columns) / (stop - start));
    if (!(low[column] <= value)) low[column] = value;
    if (!(high[column] >= value)) high[column] = value;
    peak = Math.max(peak, Math.abs(value));
  }
  return { low, high, peak: peak || 1 };
}

function drawTraces(frame, envelopes, [from_s, to_s], isComplex, chosen) {
  const row = frame.height / envelopes.length;
  const [left, width] = [frame.x(from_s), frame.x(to_s) - frame.x(from_s)];
  const [usual, strong] = [colour("text"), colour("accent")];
  frame.clipped((context) => {
    envelopes.forEach(({ low, high, peak }, index) => {
      const zero = frame.top + row * (index + (isComplex ? 0.95 : 0.5));
      const gain = (row * (isComplex ? 0.9 : 0.5)) / peak;
      Object.assign(context, { strokeStyle: index === chosen ? strong : usual, lineWidth: frame.unit / 18 });
      context.lineJoin = "bevel";
      context.beginPath();
      low.forEach((least, column) => {
        if (Number.isNaN(least)) return;
        const x = left + (width * (column + 0.5)) / low.length;
        // Going down and up in turn joins each column to the next at their nearer ends.
        const [first, second] = column % 2 ? [least, high[column]] : [high[column], least];
        context[Number.isFinite(low[column - 1]) ? "lineTo" : "moveTo"](x, zero - gain * first);
        if (second !== first) context.lineTo(x, zero - gain * second);
      });
      context.stroke();
    });
  });
}

export function drawChannels(canvas, clip, channels, range_s, duration_s, chosen) {
  const frame = new Frame(canvas, range_s, { timeAxis: true });
  const start = Math.max(Math.floor(clip.sampleAt(range_s[0])), 0);
  const stop = Math.min(Math.ceil(clip.sampleAt(range_s[1])) + 1, clip.n_samples);
  const pixels = Math.ceil(frame.width * devicePixelRatio);
  const columns = stop - start <= 2 * pixels ? stop - start : pixels;
  const envelopes = channels.map((channel) => envelope(channel, start, stop, columns));
  const covered_s = [start, stop].map((sample) => (sample - 0.5 - clip.onset_sample) / clip.rate_hz);
  const row = frame.height / channels.length;
  if (row >= LEAST_TRACE_PX) {
    drawTraces(frame, envelopes, covered_s, clip.is_complex, chosen);
  } else if (columns === stop - start && !clip.is_complex) {
    const signed = (x, y) => 0.5 + (0.75 * envelopes[y].high[x]) / envelopes[y].peak;
    frame.image(paint(columns, channels.length, SIGNED, signed), covered_s, row < 1);
  } else {
    const size = (x, y) => Math.max(envelopes[y].high[x], -envelopes[y].low[x]) / envelopes[y].peak;
    frame.image(paint(columns, channels.length, HEAT, size), covered_s, row < 1);
  }
  const every = Math.ceil(((row >= LEAST_TRACE_PX ? 0.75 : 1.5) * frame.unit) / row);
  shortNames(clip.channel_names).forEach((name, index) => {
    if (index % every === 0) frame.leftLabel(name, frame.top + row * (index + 0.5));
  });
  frame.finish(duration_s, colour("bad"));
}

// Without the dotted parts that all share, such as a seismic network's code.
function shortNames(names) {
  const parts = names.map((name) => name.split("."));
  const differs = (_, place) => parts.some((other) => other[place] !== parts[0][place]);
  return parts.map((own, index) => own.filter(differs).join(".") || names[index]);
}
