// One event, opened: its details, its clip before and after cancellation, and the clip's files.

import { $, element, get, setText, url } from "./dom.js";
import { bytes, decibels, duration, figure, hertz, moment } from "./format.js";
import { Plot } from "./plot.js";

const RETRY_MS = 1000;

let current = null;
let latestRequest = 0;

const amplitude = (value) =>
  value === 0 || (Math.abs(value) >= 1e-3 && Math.abs(value) < 1e6) ? figure(value) : value.toExponential(1);
const fromOnset = (seconds) =>
  Math.abs(seconds) < 1e-9 ? "onset" : `${seconds < 0 ? "−" : "+"}${duration(Math.abs(seconds))}`;
const options = {
  sync: "clip",
  envelope: true,
  x: { label: fromOnset, scale: { time: false } },
  y: { label: amplitude, scale: {} },
};
const plots = {
  raw: new Plot($("clip-raw"), { ...options, colour: "muted" }),
  cancelled: new Plot($("clip-cancelled"), { ...options, colour: "accent" }),
};
const power = new Plot($("clip-power"), {
  ...options,
  colour: "accent",
  envelope: false,
  reference: true,
  y: { label: (value) => `${figure(value)} dB`, scale: {} },
});

function showFacts(event) {
  const length = event.duration_s === null ? "still going on" : duration(event.duration_s);
  const facts = {
    "Onset, local time": moment(event.time_s),
    "Onset, UTC": new Date(event.time_s * 1e3).toISOString().replace("T", " ").replace("Z", ""),
    Duration: event.interrupted ? `${length}, then it was interrupted` : length,
    "Peak over background": decibels(event.excess_db),
    "By chance": event.chance_per_hour != null && `${figure(event.chance_per_hour)} per hour`,
    "Strongest in": event.band_hz?.map(hertz).join(" to "),
    "Best window": duration(event.window_s),
    Signature: event.signature,
    Samples: event.samples,
    Model: event.model,
    "Event id": event.id,
  };
  const pair = ([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value));
  setText($("event-title"), `Event on ${event.stream}`);
  $("event-facts").replaceChildren(
    ...Object.entries(facts)
      .filter(([, value]) => value)
      .map(pair),
  );
}

function showClip(clip) {
  const link = ({ name, bytes: size }) =>
    element(
      "a",
      { href: url(`${current.server}/download`, { id: current.id, name }), download: "" },
      `${name} (${bytes(size)})`,
    );
  $("downloads").replaceChildren(
    "Download:",
    ...clip.files.toSorted((a, b) => b.name.localeCompare(a.name)).map(link),
  );
  $("clip").hidden = !clip.raw;
  const note = clip.is_complex ? "The samples are complex, so the plots show their magnitude." : "";
  setText($("clip-note"), clip.raw ? note : "This clip is too large to plot here.");
  if (!clip.raw) return;
  $("clip-channel").replaceChildren(...clip.channel_names.map((name, index) => new Option(name, index)));
  $("clip-channel").value = clip.channel;
  const times = clip.offset_s.map((offset) => clip.start_s - current.time_s + offset);
  const show = (plot, ...series) =>
    plot.show([times, ...series], [times[0], times.at(-1)], [{ from: 0, to: current.duration_s ?? 0 }]);
  for (const [part, plot] of Object.entries(plots)) show(plot, clip[part].high, clip[part].low);
  show(power, clip.cancelled.power_db, clip.raw.power_db);
}

// The server writes a clip a little after its event ends, so keep asking while the dialog is open.
async function loadClip(channel) {
  const request = ++latestRequest;
  const wanted = () => request === latestRequest && $("event").open;
  while (wanted()) {
    try {
      const clip = await get(`${current.server}/clip`, { id: current.id, channel }, 60000);
      if (wanted()) showClip(clip);
      return;
    } catch (error) {
      if (wanted()) setText($("clip-note"), `No clip to show: ${error.message}`);
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    }
  }
}

export function openEvent(event) {
  current = event;
  showFacts(event);
  $("clip").hidden = true;
  $("downloads").replaceChildren();
  setText($("clip-note"), "Loading the clip…");
  $("event").showModal();
  loadClip();
}

// An event that was opened while it was going on gets its ending.
export function updateEvent(event) {
  if (event.id === current?.id && event.seq > current.seq) showFacts((current = event));
}

$("clip-channel").addEventListener("change", () => loadClip($("clip-channel").value));
$("event").addEventListener("click", (click) => {
  const { left, right, top, bottom } = $("event").getBoundingClientRect();
  const outside =
    click.clientX < left || click.clientX > right || click.clientY < top || click.clientY > bottom;
  if (click.target === $("event") && outside) $("event").close();
});
