// The list of alarms: live ones from each snapshot, and older ones from each server's journal.

import { $, choices, choose, element, get, icon, reconcile, setState, setText, span } from "./dom.js";
import { openEvent, updateEvent } from "./event.js";
import { decibels, duration, moment } from "./format.js";

const ROWS_PER_PAGE = 50;
const FRESH_MS = 5000;
const RETRY_MS = 3000;

// For each server: its events by id, and how far back its journal has been read.
let journals = [];
let board = null;
let rows = ROWS_PER_PAGE;
let filter = choices.get("alarms") ?? "";

const newJournal = (run) => ({
  run,
  events: new Map(),
  before: undefined,
  more: true,
  busy: false,
  error: "",
  retryAt: 0,
});

function remember(journal, event, fresh) {
  if (filter && event.stream !== filter) return;
  const known = journal.events.get(event.id);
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
    const page = await get(`${place}/history`, { stream: filter, before: journal.before });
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
  button.addEventListener("click", () => openEvent(button.event));
  return element("li", {}, button);
}

function updateRow({ firstChild: button }, event) {
  const [, name, excess, when, length] = button.children;
  const open = event.state === "started";
  const label = board.streams.find((s) => s.server === event.server && s.stream === event.stream)?.label;
  button.event = event;
  setState(button, "alarm");
  button.classList.toggle("fresh", open || performance.now() < event.freshUntil);
  setText(name, [label ?? event.stream, event.signature].filter(Boolean).join(" · "));
  setText(excess, decibels(event.excess_db));
  setText(when, moment(event.time_s));
  setText(length, open ? "going on" : event.interrupted ? "interrupted" : duration(event.duration_s));
  updateEvent(event);
}

function draw() {
  const events = merge(journals.map(newest));
  reconcile(
    $("alarms"),
    events.slice(0, rows),
    (event) => `${event.server}/${event.id}`,
    createRow,
    updateRow,
  );
  const error = journals.find((journal) => journal.error)?.error;
  const none = journals.some((journal) => journal.busy) ? "Reading the journal…" : "No alarms.";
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

$("filter").addEventListener("change", () => {
  [filter, rows] = [$("filter").value, ROWS_PER_PAGE];
  choose("alarms", filter);
  startAgain();
  refresh();
});
$("older").addEventListener("click", () => {
  rows += ROWS_PER_PAGE;
  refresh();
});
