// The event view's plots and playback, which share one span of time.

import { $, setText } from "../dom.js";
import { count, decibels, duration, hertz } from "../format.js";
import { onRestyle } from "../theme.js";
import { drawChannels } from "./channels.js";
import { drawPower, markShown } from "./power.js";
import { bandPass, clamp, energy, unpack } from "./signal.js";
import { audible, play, speedWords, usualSpeed } from "./sound.js";
import { drawSpectrogram, picture, shownBand } from "./spectrogram.js";
import { Zoom } from "./zoom.js";

const SETTLE_MS = 120;
const PARTS = ["raw", "cancelled"];

export class Plots {
  constructor() {
    Object.assign(this, { clip: null, event: null, pictures: null, playing: null, stop: () => {} });
    this.zoom = new Zoom($("clip-plots"), () => this.moved());
    this.actions = {
      "zoom-in": () => this.zoom.scale(0.5),
      "zoom-out": () => this.zoom.scale(2),
      "zoom-onset": () => this.zoom.show(this.opening()),
      "zoom-all": () => this.zoom.show(this.clip.range_s),
      earlier: () => this.zoom.pan(-0.25),
      later: () => this.zoom.pan(0.25),
      "play-raw": () => this.toggle("raw"),
      "play-cancelled": () => this.toggle("cancelled"),
    };
    for (const [id, action] of Object.entries(this.actions)) $(id)?.addEventListener("click", action);
    for (const id of ["clip-channel", "clip-flat", "clip-whole", "clip-traces"])
      $(id).addEventListener("change", () => this.compute());
    $("clip-plots").addEventListener(
      "dblclick",
      ({ target }) => target.matches("canvas") && this.zoom.show(this.opening()),
    );
    $("clip-power").addEventListener("click", ({ clientX }) => {
      const [first, last] = this.clip.range_s;
      const from = first + this.zoom.share(clientX) * (last - first) - this.zoom.span / 2;
      this.zoom.show([from, from + this.zoom.span]);
    });
    new ResizeObserver(() => this.draw()).observe($("clip-plots"));
    onRestyle(() => this.draw());
  }

  clear() {
    this.stop();
    this.clip = this.pictures = null;
    $("clip").hidden = true;
  }

  show(packed, event) {
    const clip = unpack(packed);
    const narrow = clip.band_hz[1] - clip.band_hz[0] < 0.8 * (clip.whole_hz[1] - clip.whole_hz[0]);
    clip.filtered = narrow ? clip.raw.map((each) => bandPass(each, clip.rate_hz, clip.band_hz)) : clip.raw;
    Object.assign(this, { clip, event });
    this.offerChoices(narrow);
    const [before, after] = drawPower($("clip-power"), clip, clip.filtered, clip.cancelled).map(decibels);
    setText($("clip-rise"), `rises to ${before} before (grey), ${after} after (blue)`);
    $("clip").hidden = false;
    Object.assign(this.zoom, { limits: clip.range_s, least: 32 / clip.rate_hz });
    this.zoom.show(this.opening());
    this.compute();
  }

  // What the user chose for one event holds for the next, where it can.
  offerChoices(narrow) {
    const { clip } = this;
    const offer = (id, options, usual) => {
      const chosen = $(id).selectedOptions[0]?.text;
      $(id).replaceChildren(...options.map(([text, value]) => new Option(text, value)));
      $(id).value = options.find(([text]) => text === chosen)?.[1] ?? usual;
    };
    offer(
      "clip-channel",
      [["All channels", -1], ...clip.channel_names.map((name, n) => [`Channel ${name}`, n])],
      -1,
    );
    const filtered = narrow ? [[`before, ${clip.band_hz.map(hertz).join(" to ")}`, "filtered"]] : [];
    offer("clip-traces", [["after", "cancelled"], ...filtered, ["before", "raw"]], "cancelled");
    const speed = usualSpeed(clip);
    const shifted = clip.is_complex ? ", shifted" : "";
    const speeds = [0.1, 0.25, 0.5, 1, 2, 4].map((factor) => [
      speedWords(factor * speed) + shifted,
      factor * speed,
    ]);
    offer("clip-speed", speeds, speed);
    $("clip-whole").parentElement.hidden = String(shownBand(clip)) === String(clip.whole_hz);
  }

  // A little before the onset, and the event's beginning however long it lasts.
  opening() {
    const { clip, event } = this;
    const shortest = Math.max(4 * event.window_s, 60 / (clip.band_hz[1] - clip.band_hz[0]));
    const longest = Math.max(-2 * clip.range_s[0], 2000 / clip.rate_hz, shortest);
    const length = clamp(event.duration_s ?? Infinity, shortest, longest);
    return [Math.max(-0.5 * length, clip.range_s[0]), Math.min(1.4 * length, clip.range_s[1])];
  }

  // While the view moves, the last spectrograms are stretched. New ones are made once it rests.
  moved() {
    cancelAnimationFrame(this.frame);
    clearTimeout(this.timer);
    this.frame = requestAnimationFrame(() => this.draw());
    this.timer = setTimeout(() => this.compute(), SETTLE_MS);
    Object.assign($("clip").dataset, { from: this.zoom.range[0], to: this.zoom.range[1] });
  }

  compute() {
    const { clip } = this;
    clearTimeout(this.timer);
    if (!clip) return;
    const chosen = Number($("clip-channel").value);
    const axis_hz = $("clip-whole").checked ? clip.whole_hz : shownBand(clip);
    const flat = $("clip-flat").checked;
    this.pictures = PARTS.map((part) => {
      const channels = chosen < 0 ? clip[part] : [clip[part][chosen]];
      return picture(clip, channels, this.zoom.range, axis_hz, flat);
    });
    const { used, window_s } = this.pictures[0];
    const source = chosen < 0 ? `mean of ${count(used, "channel")}` : `channel ${clip.channel_names[chosen]}`;
    setText($("clip-method"), `${source}, ${duration(window_s)} window`);
    setText($("clip-heard"), `background cancelled; you hear channel ${clip.channel_names[this.heard()]}`);
    this.draw();
  }

  draw() {
    const { clip, pictures, event, zoom } = this;
    if (!pictures || !$("clip-plots").clientWidth) return;
    PARTS.forEach((part, index) =>
      drawSpectrogram($(`clip-${part}`), pictures[index], zoom.range, event.duration_s),
    );
    const channels = clip[$("clip-traces").value];
    drawChannels(
      $("clip-channels"),
      clip,
      channels,
      zoom.range,
      event.duration_s,
      Number($("clip-channel").value),
    );
    markShown($("clip-power"), clip.range_s, zoom.range);
  }

  // The chosen channel, or else the one on which the event stands out most from what came before.
  heard() {
    const { clip, event } = this;
    if ($("clip-channel").value >= 0) return Number($("clip-channel").value);
    const stop = Math.ceil(clip.sampleAt(event.duration_s ?? Infinity));
    const rises = clip.cancelled.map((channel) => {
      const [during, before] = [
        energy(channel, clip.onset_sample, stop),
        energy(channel, 0, clip.onset_sample),
      ];
      return during[0] / (before[0] || 1) || 0;
    });
    return rises.indexOf(Math.max(...rises));
  }

  toggle(part) {
    const again = this.playing === part;
    this.stop();
    if (again) return;
    const { clip, zoom } = this;
    const speed = Number($("clip-speed").value);
    // A view of a few milliseconds would be heard as a tick, whatever it held.
    const spare = Math.max(speed - zoom.span, 0) / 2;
    const sound = audible(
      clip,
      clip[part][this.heard()],
      [zoom.range[0] - spare, zoom.range[1] + spare],
      speed,
    );
    this.stop = play(sound, (time_s) => {
      this.playing = time_s === null ? null : part;
      $(`play-${part}`).ariaPressed = time_s !== null;
      const share = (time_s - zoom.range[0]) / zoom.span;
      $("playhead").hidden = time_s === null || share < 0 || share > 1;
      $("playhead").style.setProperty("--share", share);
    });
  }
}
