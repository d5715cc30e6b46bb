// One stream's past, in the place of the live view: counts over hours to months, and the events behind them.

import { listedEvents } from "./alarms.js";
import { get, nanoseconds } from "./api.js";
import { $, choices, choose, reconcile, setText } from "./dom.js";
import { openEvent } from "./event.js";
import { count, duration, moment, names } from "./format.js";
import { historyPlots } from "./history_plots.js";
import { CAUSES } from "./streams.js";
import { COLUMNS, Table } from "./table.js";
import { judged } from "./verdicts.js";

const REFRESH_MS = 15000;
const BINS_S = [5, 10, 30, 60, 300, 600, 1800, 3600, 3 * 3600, 6 * 3600, 86400, 7 * 86400];
const SPANS_S = [...$("history-span").options].map((option) => Number(option.value));

let streams = [];
let chosen = null;
let until_s = null; // Null follows the clock.
let events = [];
let before = undefined; // Where the journal's next page begins.
let latestRequest = 0;
let refreshAt = Infinity;
let verdictsSeen = null;

const span_s = () => Number($("history-span").value);
const minute = (seconds) => moment(seconds).slice(0, 16);
const table = new Table(
  $("history-events"),
  (event) => openEvent(event, () => table.events),
  [
    { title: "Onset", value: (event) => moment(event.time_s) },
    { title: "Verdict", value: (event) => event.verdict },
    ...COLUMNS,
    {
      title: "Note",
      value: (event) => event.note && event.note.slice(0, 60) + (event.note.length > 60 ? "…" : ""),
    },
  ],
  false,
);
const showPlots = historyPlots((time_s) => {
  $("history-span").value = SPANS_S.findLast((each) => each < span_s()) ?? SPANS_S[0];
  moveTo(time_s + span_s() / 2);
});

// Bins are of a round length, and end on the local clock's round times.
function bins() {
  const most = $("history").clientWidth < 600 ? 60 : 170;
  const bin_s = BINS_S.find((each) => span_s() / each <= most);
  const end_s = until_s ?? Date.now() / 1e3;
  const zone_s = -60 * new Date(end_s * 1e3).getTimezoneOffset();
  const last_s = Math.ceil((end_s + zone_s) / bin_s) * bin_s - zone_s;
  const time_bins = Math.ceil(span_s() / bin_s);
  return { time_bins, since_ns: nanoseconds(last_s - time_bins * bin_s), until_ns: nanoseconds(last_s) };
}

// An option's value is the signature's name after "=", so that "=" alone means events that have none.
const filters = () => ({
  stream: chosen.stream,
  signature: $("history-signature").value ? $("history-signature").value.slice(1) : undefined,
  verdict: $("history-verdict").value || undefined,
  ignored: $("history-ignored").value || undefined,
  min_excess: $("history-excess").value || undefined,
});

function showWords({ total, by_time, since_ns, until_ns, bin_ns, blind, blind_s, signatures }) {
  const sum = (list) => list.reduce((a, b) => a + b, 0);
  const parts = ["real", "false", "ignored"].filter((kind) => sum(by_time[kind]));
  const detail = parts.map((kind) => `${sum(by_time[kind]).toLocaleString("en")} ${kind}`).join(", ");
  const period = `from ${minute(since_ns / 1e9)} to ${minute(until_ns / 1e9)}`;
  setText($("history-summary"), `${count(total, "event")} ${period}${detail && `: ${detail}`}.`);
  setText($("history-bin"), `events in each ${duration(bin_ns / 1e9)}; click to look closer`);
  const longest = blind
    .map(({ start_ns, stop_ns, cause }) => [
      (stop_ns - start_ns) / 1e9,
      minute(start_ns / 1e9),
      CAUSES[cause] ?? cause,
    ])
    .sort((a, b) => b[0] - a[0])
    .map(([length_s, from, why]) => `${duration(length_s)} from ${from} (${why})`);
  setText(
    $("history-blind"),
    blind.length ? `Blind for ${duration(sum(blind_s))} in all: ${names(longest)}.` : "",
  );
  const value = $("history-signature").value;
  const offered = [...new Set(["", "=", value, ...Object.keys(signatures).map((name) => `=${name}`)])].sort();
  const option = (each) => new Option(each ? each.slice(1) || "No signature" : "Any signature", each);
  reconcile($("history-signature"), offered, (each) => each, option);
  $("history-signature").value = value;
}

// The journal gives an event's later message first.
function showEvents(page, older) {
  const latest = new Map();
  for (const event of [...(older ? events : []), ...page.events])
    if (!latest.has(event.id)) latest.set(event.id, event);
  events = [...latest.values()];
  before = page.events.at(-1)?.seq;
  table.show(events.map(judged));
  $("history-older").hidden = !page.more;
}

// With `seek`, a span that holds nothing moves to the stream's last event, as for a recording that was replayed,
// and becomes the shortest that holds all its events, up to a day.
async function load({ older = false, seek = false } = {}) {
  if (!chosen) return setText($("history-summary"), "No stream is known yet.");
  const mine = ++latestRequest;
  const query = { ...filters(), ...bins() };
  // Pages that the user has asked for are not taken away by a refresh.
  refreshAt = older ? Infinity : performance.now() + REFRESH_MS;
  try {
    const [counts, page] = await Promise.all([
      get(`${chosen.server}/counts`, query),
      get(`${chosen.server}/history`, { ...query, before: older ? before : undefined }),
    ]);
    // An ignored event may have a verdict too, and must not be stacked twice.
    const { ignored, real, false: wrong } = counts.by_time;
    if (!query.ignored && ignored.some((n, bin) => n && real[bin] + wrong[bin]))
      counts.alarms_by_time = (await get(`${chosen.server}/counts`, { ...query, ignored: false })).by_time;
    if (mine !== latestRequest) return;
    const { first_ns, last_ns, since_ns, until_ns } = counts;
    if (seek && last_ns !== null && (last_ns < since_ns || last_ns >= until_ns)) {
      until_s = last_ns / 1e9 + 1;
      const fitting_s = SPANS_S.find((each) => each > (1.02 * (last_ns - first_ns)) / 1e9);
      $("history-span").value = Math.min(fitting_s ?? Infinity, Math.max(span_s(), 86400));
      return load();
    }
    showWords(counts);
    showPlots(counts);
    showEvents(page, older);
    $("history").classList.remove("stale");
  } catch (error) {
    if (mine !== latestRequest) return;
    setText($("history-summary"), `No history: ${error.message}.`);
    $("history").classList.add("stale");
  }
}

function moveTo(end_s) {
  until_s = end_s;
  load();
}

// Null goes back to the live view.
function open(label) {
  chosen = streams.find((stream) => stream.label === label) ?? streams[0];
  choose("history", label === null ? "" : chosen?.label);
  $("history").hidden = label === null;
  $("live").hidden = label !== null;
  document.body.classList.toggle("scrolls", label !== null);
  if (label === null) return;
  $("history-stream").value = chosen?.label;
  until_s = null;
  load({ seek: true });
}

// A stream that has gone can still be chosen while its alarms are listed.
export function showHistory(board) {
  const isLive = (event) => board.streams.some((s) => s.server === event.server && s.stream === event.stream);
  const gone = listedEvents().filter((event) => !isLive(event));
  const all = [...board.streams, ...gone.map(({ server, stream }) => ({ server, stream, label: stream }))];
  streams = [...new Map(all.map((stream) => [stream.label, stream])).values()];
  reconcile(
    $("history-stream"),
    streams,
    ({ label }) => label,
    ({ label }) => new Option(label, label),
  );
  if (!chosen && streams.some(({ label }) => label === choices.get("history"))) open(choices.get("history"));
  const verdicts = JSON.stringify(board.verdicts.at(-1));
  const isJudged = verdicts !== verdictsSeen;
  verdictsSeen = verdicts;
  if ($("history").hidden) return;
  if (isJudged) table.show(events.map(judged));
  if (refreshAt < (isJudged ? Infinity : performance.now())) load();
}

$("open-history").addEventListener("click", () => {
  open($("filter").value || $("live-title").textContent);
  $("history-stream").focus();
});
$("close-history").addEventListener("click", () => {
  open(null);
  $("open-history").focus();
});
$("history-stream").addEventListener("change", () => open($("history-stream").value));
$("history-span").addEventListener("change", () => load());
$("history-filters").addEventListener("change", () => load());
$("history-earlier").addEventListener("click", () => moveTo((until_s ?? Date.now() / 1e3) - span_s() / 2));
$("history-later").addEventListener("click", () => moveTo((until_s ?? Date.now() / 1e3) + span_s() / 2));
$("history-now").addEventListener("click", () => moveTo(null));
$("history-older").addEventListener("click", () => load({ older: true }));
