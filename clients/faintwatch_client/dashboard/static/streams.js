// The grid of streams. It is a radio group, so one Tab enters it and the arrow keys move through it.

import { $, choices, choose, element, icon, reconcile, setState, setText, span, svg } from "./dom.js";
import { ago, count, names } from "./format.js";

export const STATES = {
  alarm: "Alarm",
  silent: "Silent",
  degraded: "Degraded",
  unknown: "Unknown",
  training: "Training",
  watching: "Watching",
  ended: "Ended",
};
const FEW = 12;
const FOLLOW_DWELL_MS = 8000;
const byName = new Intl.Collator("en", { numeric: true }).compare;

let chosen = choices.get("stream");
let followedAt = -Infinity;
$("follow").checked = !chosen;

export const shownState = (stream) =>
  stream.alarm ? "alarm" : stream.state in STATES ? stream.state : "unknown";
export const channelName = (stream, index) => stream.channel_names?.[index] ?? String(index + 1);

export function faults(stream) {
  const named = stream.channels.map((health, index) => `channel ${channelName(stream, index)} ${health}`);
  return names(named.filter((_, index) => stream.channels[index] !== "ok"));
}

export const CAUSES = {
  silent: "no samples come",
  stopped: "no server runs",
  refused: "its frames are refused",
  training: "it has no model yet",
  stalled: "its worker does not answer",
  empty: "its frames hold no samples",
  gap: "its samples are constant or not finite",
  fault: "its channels are faulty",
  edge: "its samples come in pieces that are too short",
  overload: "the server drops its samples",
  failure: "its detector keeps failing",
};
// As the shipped alert does, allow a first training this long. Silence has a warning of its own.
const TRAINING_S = 1800;

// Why a stream finds nothing, if that needs attention.
export function blindness({ state, blind_cause, blind_s, refusal }) {
  if (!blind_cause || ["silent", "unknown"].includes(state)) return "";
  if (blind_cause === "training" && blind_s < TRAINING_S) return "";
  const why = CAUSES[blind_cause] ?? blind_cause;
  return `for ${ago(blind_s)}: ${why}${blind_cause === "refused" ? ` (${refusal})` : ""}`;
}

function detail(stream) {
  if (stream.state === "unknown") return "No word from its server";
  if (stream.state === "silent" && stream.quiet_s) return `No samples for ${ago(stream.quiet_s)}`;
  if (blindness(stream)) return `Blind ${blindness(stream)}`;
  if (stream.state === "training" && stream.model) return "Still watching, with its old model";
  const good = stream.channels.filter((health) => health === "ok").length;
  return `${good}/${stream.channels.length} channels ok · ${count(stream.samples_lost, "sample")} lost`;
}

function createTile(stream, onChoose) {
  const input = element("input", { type: "radio", name: "stream" });
  input.addEventListener("click", () => {
    chosen = stream.label;
    choose("stream", chosen);
    $("follow").checked = false;
    onChoose();
  });
  const box = { class: "spark", viewBox: "0 0 100 20", preserveAspectRatio: "none", "aria-hidden": "true" };
  const spark = svg("svg", box, svg("line", { x1: 0, x2: 100, y1: 10, y2: 10 }), svg("path", {}));
  return element(
    "label",
    { className: "tile" },
    input,
    icon(),
    span("name"),
    span("word"),
    span("detail"),
    spark,
  );
}

// The threshold is half way up, and twice the threshold is the top.
function sparkPath(ratios) {
  const point = (ratio, index) =>
    `${(100 * index) / (ratios.length - 1 || 1)},${20 - 10 * Math.min(Math.max(ratio, 0.05), 1.95)}`;
  return ratios
    .map((ratio, i) => (ratio === null ? "" : (ratios[i - 1] == null ? "M" : "L") + point(ratio, i)))
    .join("");
}

function updateTile(tile, stream, selected) {
  const [input, , name, word, more, spark] = tile.children;
  const state = shownState(stream);
  // A detector that relearns its background by itself gathers no span, and so has no progress.
  const gathers = state === "training" && stream.progress != null;
  const progress = gathers ? ` ${Math.floor(100 * stream.progress)}%` : "";
  setState(tile, state);
  setText(name, stream.label);
  setText(word, STATES[state] + progress);
  tile.style.setProperty("--progress", progress || "0%");
  setText(more, detail(stream));
  tile.title = input.ariaLabel = `${stream.label}: ${STATES[state]}${progress}. ${detail(stream)}`;
  input.checked = stream === selected;
  spark.lastChild.setAttribute("d", sparkPath(stream.sparkline ?? []));
}

function select(streams) {
  const current = streams.find((stream) => stream.label === chosen);
  const alarmed = streams.find((stream) => stream.alarm);
  if ($("follow").checked && alarmed && !current?.alarm && performance.now() - followedAt > FOLLOW_DWELL_MS) {
    [chosen, followedAt] = [alarmed.label, performance.now()];
    return alarmed;
  }
  chosen ??= streams[0]?.label;
  return current ?? streams[0];
}

// Returns the stream to plot. Lasting trouble goes first; an alarm is too brief to move a tile.
export function showStreams(streams, onChoose) {
  const rank = (stream) => (blindness(stream) ? 0 : ({ silent: 0, degraded: 1 }[stream.state] ?? 2));
  const sorted = streams.toSorted((a, b) => rank(a) - rank(b) || byName(a.label, b.label));
  const selected = select(sorted);
  const many = streams.length > FEW;
  const wanted = many ? $("find").value.trim().toLowerCase() : "";
  const found = sorted.filter((stream) => stream.label.toLowerCase().includes(wanted));
  const longest = Math.max(0, ...streams.map((stream) => stream.label.length));
  $("streams").classList.toggle("many", many);
  $("streams").style.setProperty("--name-width", `${0.85 * Math.min(longest, 24) + 3.5}ch`);
  $("find").hidden = !many;
  $("follow-label").hidden = streams.length < 2;
  reconcile(
    $("streams"),
    found,
    (s) => s.label,
    (s) => createTile(s, onChoose),
    (tile, s) => updateTile(tile, s, selected),
  );
  const none = streams.length
    ? "No stream has that name."
    : "A stream appears here as soon as a sensor sends its first frame.";
  setText($("no-streams"), found.length ? "" : none);
  return selected;
}

$("follow").addEventListener("change", () => choose("stream", $("follow").checked ? "" : chosen));
