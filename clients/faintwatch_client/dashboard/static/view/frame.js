// A canvas with room for axes around its plot. All frames of the event view have the same sides.

import { colour, rem } from "../theme.js";

export function ticks(low, high, most) {
  const rough = (high - low) / Math.max(most, 1);
  const decade = 10 ** Math.floor(Math.log10(rough));
  const step = decade * [1, 2, 5, 10].find((factor) => factor * decade >= rough);
  const first = Math.ceil(low / step - 1e-9);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  return Array.from({ length: length || 0 }, (_, index) => (first + index) * step);
}

export const plain = (value) => String(Number(value.toPrecision(8))).replace("-", "−");

function fromOnset(seconds, span_s) {
  const [scale, unit] = span_s < 1e-3 ? [1e6, "µs"] : span_s < 1 ? [1e3, "ms"] : [1, "s"];
  return seconds === 0 ? "onset" : `${seconds > 0 ? "+" : ""}${plain(seconds * scale)} ${unit}`;
}

// The plot's place is set in the style sheet, as the padding of the element that holds the canvases.
export function sides(holder) {
  const style = getComputedStyle(holder);
  return [parseFloat(style.paddingLeft), parseFloat(style.paddingRight)];
}

export class Frame {
  // Clears the canvas. Lengths are in CSS pixels.
  constructor(canvas, range_s, { timeAxis = false } = {}) {
    const { clientWidth, clientHeight } = canvas;
    const [left, right] = sides(canvas.parentElement);
    const unit = rem();
    canvas.width = Math.round(clientWidth * devicePixelRatio);
    canvas.height = Math.round(clientHeight * devicePixelRatio);
    const context = canvas.getContext("2d");
    context.scale(devicePixelRatio, devicePixelRatio);
    context.font = `${0.78 * unit}px system-ui, sans-serif`;
    const [top, bottom] = [0.45 * unit, (timeAxis ? 1.5 : 0.45) * unit];
    Object.assign(this, { context, range_s, unit, left, top, timeAxis, ink: colour("muted") });
    this.width = Math.max(clientWidth - left - right, 1);
    this.height = Math.max(clientHeight - top - bottom, 1);
  }

  x(time_s) {
    return this.left + (this.width * (time_s - this.range_s[0])) / (this.range_s[1] - this.range_s[0]);
  }

  text(words, x, y, align, room) {
    Object.assign(this.context, { fillStyle: this.ink, textAlign: align, textBaseline: "middle" });
    this.context.fillText(words, x, y, room);
  }

  leftLabel(words, y) {
    this.text(words, this.left - 0.3 * this.unit, y, "right", this.left - 0.3 * this.unit);
  }

  clipped(draw) {
    this.context.save();
    this.context.beginPath();
    this.context.rect(this.left, this.top, this.width, this.height);
    this.context.clip();
    draw(this.context);
    this.context.restore();
  }

  // Stretches an image over a span of time, and over the plot's height unless `top` and `height` are given.
  image(picture, [from_s, to_s], smooth, top = this.top, height = this.height) {
    this.clipped((context) => {
      context.imageSmoothingEnabled = smooth;
      context.drawImage(picture, this.x(from_s), top, this.x(to_s) - this.x(from_s), height);
    });
  }

  // The border, the time axis, and dashed lines at the event's onset and end.
  finish(duration_s, markColour) {
    const { context, left, top, width, height, unit, range_s } = this;
    Object.assign(context, { strokeStyle: colour("line"), lineWidth: 1 });
    context.strokeRect(left, top, width, height);
    for (const tick of ticks(...range_s, width / (4.6 * unit))) {
      context.fillStyle = this.ink;
      context.fillRect(this.x(tick) - 0.5, top + height, 1, 0.3 * unit);
      if (this.timeAxis)
        this.text(
          fromOnset(tick, range_s[1] - range_s[0]),
          this.x(tick),
          top + height + 0.9 * unit,
          "center",
        );
    }
    this.clipped(() => {
      context.strokeStyle = markColour;
      context.setLineDash([0.3 * unit, 0.3 * unit]);
      context.beginPath();
      for (const time_s of [0, duration_s ?? 0].slice(0, duration_s ? 2 : 1)) {
        context.moveTo(this.x(time_s), top);
        context.lineTo(this.x(time_s), top + height);
      }
      context.stroke();
    });
  }
}

// A picture of `width` by `height` cells. `shareAt(x, y)` places each among the `stops` of a colour scale,
// from 0 to 1; NaN leaves it clear.
export function paint(width, height, stops, shareAt) {
  const picture = new OffscreenCanvas(width, height);
  const pixels = new ImageData(width, height);
  for (let y = 0, at = 0; y < height; y++) {
    for (let x = 0; x < width; x++, at += 4) {
      const place = Math.min(Math.max(shareAt(x, y), 0), 0.9999) * (stops.length - 1);
      if (Number.isNaN(place)) continue;
      const stop = Math.floor(place);
      for (let part = 0; part < 3; part++)
        pixels.data[at + part] =
          stops[stop][part] + (place - stop) * (stops[stop + 1][part] - stops[stop][part]);
      pixels.data[at + 3] = 255;
    }
  }
  picture.getContext("2d").putImageData(pixels, 0, 0);
  return picture;
}

// From dark to light with rising lightness, so that it reads without colour vision too.
export const HEAT = [
  [6, 6, 24],
  [58, 20, 105],
  [135, 38, 115],
  [210, 70, 80],
  [248, 145, 35],
  [250, 240, 170],
];
