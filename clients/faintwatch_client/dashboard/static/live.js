// The selected stream: its channels, and its statistic above its raw level on one time axis.

import { get } from "./api.js";
import { $, choices, choose, element, icon, reconcile, setState, setText, span } from "./dom.js";
import { openEvent } from "./event.js";
import { clock, count, decibels, hertz } from "./format.js";
import { openSensitivity } from "./sensitivity.js";
import { levelPlot, statisticPlot } from "./statistic.js";
import { channelName } from "./streams.js";

const NOTHING = { span_s: 30, time_s: [], ratio: [], input_db: [], marks: [] };

let trace = NOTHING;
let shown = null;
let pointer = null;

const isStale = (stream) => ["silent", "unknown"].includes(stream?.state);

function showValues(index) {
  pointer = index;
  const at = index ?? trace.time_s.length - 1;
  const [ratio, level] = [trace.ratio[at], trace.input_db[at]];
  const when = index == null && !isStale(shown) ? "" : ` at ${clock(trace.time_s[at])}`;
  const absent = shown?.state === "training" ? "starts when training ends" : "";
  setText($("statistic-value"), ratio == null ? absent : `${ratio.toFixed(2)} × threshold${when}`);
  setText($("level-value"), level == null ? "" : decibels(level));
}

const common = {
  sync: "live",
  x: { label: clock },
  onMark: (mark) => openEvent(mark.event, () => trace.marks.map(({ event }) => event).reverse()),
};
const statistic = statisticPlot($("statistic"), { ...common, onCursor: showValues });
const level = levelPlot($("level"), common);

function draw() {
  const last = trace.time_s.at(-1) ?? Date.now() / 1e3;
  const range = [last - trace.span_s, last];
  const marks = trace.marks.map(({ from_s, event }) => ({
    event,
    from: from_s,
    to: event.duration_s === null ? last : from_s + event.duration_s,
  }));
  statistic.show([trace.time_s, trace.ratio], range, marks);
  level.show([trace.time_s, trace.input_db], range, marks);
  showValues(pointer);
}

function showFacts(stream) {
  const facts = [
    stream.rate_hz && `${hertz(stream.rate_hz)}${stream.is_complex ? " complex" : ""}`,
    count(stream.events ?? 0, "event"),
    stream.events_ignored && `${stream.events_ignored.toLocaleString("en")} ignored`,
    `${count(stream.samples_lost, "sample")} lost`,
    stream.samples_unsearched && `${stream.samples_unsearched.toLocaleString("en")} unsearched`,
    stream.tracking?.length && `tracking ${stream.tracking.join(", ")}`,
    stream.frames_rejected && `${count(stream.frames_rejected, "frame")} refused`,
    stream.level_db != null && `background ${decibels(stream.level_db)} since training`,
  ];
  setText($("live-title"), stream.label);
  setText($("live-facts"), facts.filter(Boolean).join(" · "));
  reconcile(
    $("channels"),
    [...stream.channels.entries()],
    ([index]) => index,
    () => element("li", {}, icon(), span("")),
    (node, [index, health]) => {
      setState(node, health === "ok" ? "watching" : "degraded");
      setText(node.lastChild, channelName(stream, index) + (health === "ok" ? "" : ` ${health}`));
      node.title = node.ariaLabel = `Channel ${channelName(stream, index)}: ${health}`;
    },
  );
}

export async function showLive(stream) {
  $("live-panel").hidden = !stream;
  if (!stream) return;
  if (stream.label !== shown?.label) trace = NOTHING;
  shown = stream;
  $("live-panel").classList.toggle("stale", isStale(stream));
  showFacts(stream);
  const fresh = await get(`${stream.server}/trace`, {
    stream: stream.stream,
    span_s: $("span").value || undefined,
  }).catch(() => null);
  if (stream.label !== shown.label) return;
  trace = fresh ?? trace;
  draw();
}

$("open-sensitivity").addEventListener("click", () => openSensitivity(shown));
$("span").value = choices.get("span") ?? "";
$("span").value ||= "";
$("span").addEventListener("change", () => choose("span", $("span").value));
