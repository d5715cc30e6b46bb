// The event view in the dashboard: it fetches the clip, and follows an event that is still going on.

import { get, url } from "./api.js";
import { $, element } from "./dom.js";
import { bytes } from "./format.js";
import { showJudging } from "./judging.js";
import { eventKey, judged } from "./verdicts.js";
import { EventView } from "./view/view.js";

const RETRY_MS = 1000;

// The open event: {event, list, positions_m}. `list()` gives the events that the keys step through.
let opened = null;
let streams = [];
const view = new EventView((by) => neighbour(by) && openEvent(neighbour(by), opened.list));

// An event that leaves its list, as one does when its verdict no longer fits a filter, leaves a gap to step from.
function neighbour(by) {
  const list = opened.list();
  const place = list.findIndex((event) => eventKey(event) === eventKey(opened.event));
  if (place < 0) return list[opened.place + Math.min(by, 0)];
  opened.place = place;
  return list[place + by];
}

function showControls() {
  const { event } = opened;
  view.showNeighbours(Boolean(neighbour(-1)), Boolean(neighbour(1)));
  showJudging(
    judged(event),
    streams.find((s) => s.server === event.server && s.stream === event.stream),
  );
}

function showClip({ server, id }, clip) {
  const link = ({ name, bytes: size }) =>
    element("a", { href: url(`${server}/download`, { id, name }), download: "" }, `${name} (${bytes(size)})`);
  $("downloads").replaceChildren(
    "Download:",
    ...clip.files.toSorted((a, b) => b.name.localeCompare(a.name)).map(link),
  );
  if (clip.raw) view.showClip(clip);
  else view.showNote("This clip is too large to show here.");
}

// The server writes a clip a little after its event ends, so keep asking while the event is open.
async function load(mine) {
  const wanted = () => opened === mine && $("event").open;
  const { server, id, stream } = mine.event;
  get(`${server}/positions`, { stream }).then((positions_m) => {
    mine.positions_m = positions_m;
    if (wanted()) view.showFacts(mine.event, positions_m);
  }, console.warn);
  while (wanted()) {
    try {
      const clip = await get(`${server}/excerpt`, { id, onset_s: mine.event.time_s }, 60000);
      if (wanted()) showClip(mine.event, clip);
      return;
    } catch (error) {
      if (wanted()) view.showNote(`No clip to show: ${error.message}`);
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    }
  }
}

export function openEvent(event, list) {
  opened = { event, list, positions_m: null };
  view.open(`Event on ${event.stream}`);
  view.showFacts(event, null);
  view.showNote("Loading the clip…");
  $("downloads").replaceChildren();
  showControls();
  load(opened);
}

export function updateEvent(board) {
  streams = board.streams;
  if (!$("event").open) return;
  const isLater = (event) => eventKey(event) === eventKey(opened.event) && event.seq > opened.event.seq;
  const later = board.events.findLast(isLater) ?? opened.list().find(isLater);
  if (later) view.showFacts((opened.event = later), opened.positions_m);
  showControls();
}

$("event-actions").append($("judging"));
$("judging").hidden = false;
