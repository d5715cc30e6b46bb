// The list of alarms: live ones from each snapshot, and older ones from each server's journal.
// Ignored events have a list of their own, which takes its place on request.

import { get } from "./api.js";
import { $, choices, choose, element, icon, reconcile, setState, setText, span } from "./dom.js";
import { openEvent } from "./event.js";
import { decibels, degrees, duration, moment } from "./format.js";
import { judged } from "./verdicts.js";

const ROWS_PER_PAGE = 50;
const FRESH_MS = 5000;
const RETRY_MS = 3000;

// For each server: its events by id, and how far back its journal has been read.
let journals = [];
let board = null;
let listed = [];
let rows = ROWS_PER_PAGE;
let filter = choices.get("alarms") ?? "";
let ignored = false;

const newJournal = (run) => ({
  run,
  events: new Map(),
  otherList: new Set(),
  before: undefined,
  more: true,
  busy: false,
  error: "",
  retryAt: 0,
});

function remember(journal, event, fresh) {
  if (filter && event.stream !== filter) return;
  const known = journal.events.get(event.id);
  // An event can change lists as it ends, and the journal's answer may still bring its start after that.
  if (Boolean(event.ignored) !== ignored) {
    if (event.state !== "ended") return;
    if (journal.busy) journal.otherList.add(event.id);
    journal.events.delete(event.id);
    return;
  }
  if (journal.otherList.has(event.id)) return;
  const latest = known && known.seq > event.seq ? known : event;
  const freshUntil = known?.freshUntil ?? (fresh ? performance.now() + FRESH_MS : 0);
  journal.events.set(event.id, {
    ...latest,
    freshUntil,
    firstSeq: Math.min(event.seq, known?.firstSeq ?? Infinity),
  });
}

async function readOlder(journal, place) {
  journal.busy = true;
  try {
    const page = await get(`${place}/history`, {
      stream: filter || undefined,
      ignored,
      before: journal.before,
    });
    for (const event of page.events) remember(journal, event, false);
    Object.assign(journal, {
      more: page.more,
      before: Math.min(...page.events.map((event) => event.seq)),
      error: "",
    });
  } catch (error) {
    Object.assign(journal, { error: error.message, retryAt: performance.now() + RETRY_MS });
  }
  journal.busy = false;
  journal.otherList.clear();
  draw();
}

// Newest first, and no more than the list can show, so a page left open for months stays small.
function newest(journal) {
  const events = [...journal.events.values()].sort((a, b) => b.firstSeq - a.firstSeq);
  const dropped = events.splice(rows + ROWS_PER_PAGE);
  for (const event of dropped) journal.events.delete(event.id);
  if (dropped.length)
    Object.assign(journal, { more: true, before: Math.max(...dropped.map((event) => event.seq)) + 1 });
  return events;
}

// Within a server the order is that of arrival, so a replayed recording is not buried under its old dates.
function merge(lists) {
  const merged = [];
  while (lists.some((list) => list.length)) {
    const heads = lists.filter((list) => list.length);
    merged.push(heads.reduce((a, b) => (b[0].time_s > a[0].time_s ? b : a)).shift());
  }
  return merged;
}

function createRow() {
  const button = element(
    "button",
    {},
    icon(),
    span("name"),
    span("excess"),
    span("when muted"),
    span("length muted"),
  );
  button.addEventListener("click", () => openEvent(button.event, () => listed));
  return element("li", {}, button);
}

function updateRow({ firstChild: button }, event) {
  const [, name, excess, when, length] = button.children;
  const open = event.state === "started";
  const label = board.streams.find((s) => s.server === event.server && s.stream === event.stream)?.label;
  const from = event.azimuth_deg != null && `from ${degrees(event.azimuth_deg)}`;
  button.event = event;
  setState(button, event.ignored ? "ignored" : "alarm");
  button.classList.toggle("fresh", open || performance.now() < event.freshUntil);
  setText(name, [label ?? event.stream, event.signature, from].filter(Boolean).join(" · "));
  setText(excess, decibels(event.excess_db));
  setText(when, moment(event.time_s));
  const lasted = open ? "going on" : event.interrupted ? "interrupted" : duration(event.duration_s);
  setText(length, event.verdict ? `${event.verdict} · ${lasted}` : lasted);
}

function draw() {
  const events = merge(journals.map(newest));
  listed = events.slice(0, rows).map(judged);
  reconcile($("alarms"), listed, (event) => `${event.server}/${event.id}`, createRow, updateRow);
  const error = journals.find((journal) => journal.error)?.error;
  const nothing = ignored ? "No ignored events." : "No alarms.";
  const none = journals.some((journal) => journal.busy) ? "Reading the journal…" : nothing;
  setText($("alarms-note"), error ? `History is incomplete: ${error}.` : events.length ? "" : none);
  $("older").hidden = events.length <= rows && !journals.some((journal) => journal.more && journal.before);
}

function refresh() {
  journals.forEach((journal, place) => {
    const short = journal.before === undefined || journal.events.size < rows;
    if (short && journal.more && !journal.busy && performance.now() > journal.retryAt)
      readOlder(journal, place);
  });
  draw();
}

function startAgain() {
  journals = board.servers.map((server) => newJournal(server.run));
  for (const event of board.events) remember(journals[event.server], event, false);
}

// After a restart of either end, or more events than a snapshot holds, only the journal has the full list.
export function showAlarms(next) {
  const arrived = next.event_count - board?.event_count;
  const sameRuns = next.began_s === board?.began_s && next.servers.every((s, i) => s.run === journals[i].run);
  board = next;
  if (sameRuns && arrived <= next.events.length) {
    for (const event of next.events.slice(next.events.length - arrived))
      remember(journals[event.server], event, true);
  } else {
    startAgain();
  }
  const known = new Set([filter, ...next.streams.map((stream) => stream.stream), ""]);
  reconcile(
    $("filter"),
    [...known].sort(),
    (name) => name,
    (name) => new Option(name || "All streams", name),
  );
  if ($("filter").value !== filter) $("filter").value = filter;
  refresh();
}

function changeList() {
  [filter, ignored, rows] = [$("filter").value, $("show-ignored").checked, ROWS_PER_PAGE];
  choose("alarms", filter);
  setText($("alarms-title"), ignored ? "Ignored" : "Alarms");
  startAgain();
  refresh();
}

export const listedEvents = () => listed;

$("filter").addEventListener("change", changeList);
$("show-ignored").addEventListener("change", changeList);
$("older").addEventListener("click", () => {
  rows += ROWS_PER_PAGE;
  refresh();
});
