// Power over time and frequency. The window shortens as the view zooms in.

import { Frame, HEAT, paint, plain, ticks } from "./frame.js";
import { clamp, fft, quantile } from "./signal.js";

const MOST_COLUMNS = 500;
const MOST_VALUES = 3e6; // Bounds the work for one picture, by averaging fewer channels.
const RANGE_DB = [18, 70];

// The band that is searched, with a little on either side.
export function shownBand({ band_hz: [low, high], whole_hz }) {
  const spare = (high - low) / 2;
  return [Math.max(low - spare, whole_hz[0]), Math.min(high + spare, whole_hz[1])];
}

// The power spectral density in dB, as a mean over `channels`, in columns that cover `range_s`.
export function spectrogram(clip, channels, range_s, [low_hz, high_hz], windowSamples) {
  const [first, last] = range_s.map(clip.sampleAt);
  const size = 2 * windowSamples;
  const columns = clamp(Math.ceil((8 * (last - first)) / windowSamples), 1, MOST_COLUMNS);
  const step = (last - first) / columns;
  // A wide column holds several frames, so that no click falls between two.
  const frames = Math.ceil((2 * step) / windowSamples);
  const every = Math.ceil((channels.length * columns * frames * size) / MOST_VALUES);
  const used = channels.filter((_, index) => index % every === 0);
  const bin_hz = clip.rate_hz / size;
  const lowBin = Math.floor(low_hz / bin_hz);
  const rows = Math.ceil(high_hz / bin_hz) - lowBin + 1;
  const taper = new Float64Array(windowSamples).map(
    (_, i) => Math.sin((Math.PI * (i + 0.5)) / windowSamples) ** 2,
  );
  const density = (clip.is_complex ? 1 : 2) / (clip.rate_hz * taper.reduce((sum, w) => sum + w * w, 0));
  const [re, im] = [new Float64Array(size), new Float64Array(size)];
  const level_db = new Float32Array(columns * rows);
  for (let column = 0; column < columns; column++) {
    const sums = new Float64Array(rows);
    let count = 0;
    for (let frame = 0; frame < frames; frame++) {
      const centre = first + step * (column + (frame + 0.5) / frames);
      const start = clamp(Math.round(centre - windowSamples / 2), 0, clip.n_samples - windowSamples);
      for (const channel of used) {
        re.fill(0);
        im.fill(0);
        for (let i = 0; i < windowSamples; i++) re[i] = taper[i] * channel.re[start + i];
        if (channel.im) for (let i = 0; i < windowSamples; i++) im[i] = taper[i] * channel.im[start + i];
        fft(re, im);
        if (Number.isNaN(re[0])) continue;
        count++;
        for (let row = 0; row < rows; row++) {
          const bin = (lowBin + row) & (size - 1);
          sums[row] += re[bin] ** 2 + im[bin] ** 2;
        }
      }
    }
    for (let row = 0; row < rows; row++)
      level_db[column * rows + row] = 10 * Math.log10((density * sums[row]) / count);
  }
  const edges_hz = [(lowBin - 0.5) * bin_hz, (lowBin + rows - 0.5) * bin_hz];
  return { level_db, columns, rows, edges_hz, range_s, used: used.length };
}

// About four times as many cells across as up.
function windowFor(clip, range_s, [low_hz, high_hz]) {
  const ideal = clip.rate_hz * Math.sqrt((range_s[1] - range_s[0]) / (high_hz - low_hz));
  const longest = Math.min(13, Math.floor(Math.log2(clip.n_samples)));
  return 2 ** clamp(Math.round(Math.log2(ideal)), Math.min(4, longest), longest);
}

// Takes from each row its median before the onset.
function flatten({ level_db, rows }, quiet) {
  for (let row = 0; row < rows; row++) {
    const usual = quantile(
      quiet.level_db.filter((_, at) => at % rows === row),
      0.5,
    );
    for (let at = row; at < level_db.length; at += rows) level_db[at] -= usual;
  }
}

// Everything needed to draw one spectrogram, which can then be stretched while the view moves.
export function picture(clip, channels, range_s, axis_hz, flat) {
  const windowSamples = windowFor(clip, range_s, shownBand(clip));
  const cells = spectrogram(clip, channels, range_s, axis_hz, windowSamples);
  const { level_db, columns, rows, edges_hz } = cells;
  if (flat) {
    const quiet_s = clip.range_s[0] < 0 ? [clip.range_s[0], 0] : clip.range_s;
    flatten(cells, spectrogram(clip, channels, quiet_s, axis_hz, windowSamples));
  }
  const row_hz = (edges_hz[1] - edges_hz[0]) / rows;
  const inBand = (row) =>
    edges_hz[0] + (row + 1) * row_hz > clip.band_hz[0] && edges_hz[0] + row * row_hz < clip.band_hz[1];
  // What is outside the band may be far stronger, and would take the colours for itself.
  const searched = level_db.filter((_, at) => inBand(at % rows));
  const peak_db = quantile(searched, 0.9995);
  const floor_db = Math.max(quantile(searched, 0.1), peak_db - RANGE_DB[1]);
  const scale_db = [floor_db, Math.max(peak_db, floor_db + RANGE_DB[0])];
  const image = paint(
    columns,
    rows,
    HEAT,
    (x, y) => (level_db[x * rows + rows - 1 - y] - floor_db) / (scale_db[1] - floor_db),
  );
  return { ...cells, image, scale_db, axis_hz, window_s: windowSamples / clip.rate_hz };
}

function drawScale(frame, [low_db, high_db]) {
  const { context, top, height, unit } = frame;
  const x = frame.left + frame.width + 0.3 * unit;
  context.drawImage(
    paint(1, 64, HEAT, (_, y) => 1 - y / 63),
    x,
    top,
    0.4 * unit,
    height,
  );
  frame.text("dB", x + 0.6 * unit, top + 0.2 * unit, "left");
  for (const tick of ticks(low_db, high_db, height / (1.6 * unit))) {
    const y = top + (height * (high_db - tick)) / (high_db - low_db);
    if (y > top + 1.1 * unit) frame.text(plain(tick), x + 0.6 * unit, y, "left");
  }
}

export function drawSpectrogram(canvas, shown, range_s, duration_s) {
  const frame = new Frame(canvas, range_s);
  const [low_hz, high_hz] = shown.axis_hz;
  const y = (hz) => frame.top + (frame.height * (high_hz - hz)) / (high_hz - low_hz);
  frame.image(
    shown.image,
    shown.range_s,
    true,
    y(shown.edges_hz[1]),
    y(shown.edges_hz[0]) - y(shown.edges_hz[1]),
  );
  const largest = Math.max(-low_hz, high_hz);
  const [scale, unit] = largest >= 2e6 ? [1e6, "MHz"] : largest >= 2e3 ? [1e3, "kHz"] : [1, "Hz"];
  for (const tick of ticks(low_hz, high_hz, frame.height / (1.3 * frame.unit)))
    frame.leftLabel(`${plain(tick / scale)} ${unit}`, y(tick));
  drawScale(frame, shown.scale_db);
  frame.finish(duration_s, "#fffb");
}
