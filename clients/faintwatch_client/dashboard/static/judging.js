// What an operator does with an open event: give a verdict, or have its kind named or ignored.

import { change, showOutcome } from "./api.js";
import { $, setText } from "./dom.js";
import { eventKey, judged, takeVerdict } from "./verdicts.js";

// By event: notes that are typed but not saved, and changes under way. Both outlast a step to another event.
const drafts = new Map();
const pending = new Set();

let [event, stream] = [null, null];

function draw() {
  const key = eventKey(event);
  const note = drafts.get(key) ?? event.note ?? "";
  if ($("note").value !== note) $("note").value = note;
  setText(
    $("verdict-words"),
    event.verdict ? `Marked ${event.verdict}${event.note ? `: ${event.note}` : "."}` : "",
  );
  for (const verdict of ["real", "false"]) $(`mark-${verdict}`).ariaPressed = event.verdict === verdict;
  $("withdraw").hidden = !event.verdict;
  $("save-note").hidden = !event.verdict || note === (event.note ?? "");
  $("kind-taken").hidden = !stream?.signatures?.some(({ name }) => name === $("kind").value.trim());
  for (const id of ["name-these", "ignore-these"]) $(id).ariaDisabled = pending.has(key);
}

export function showJudging(shown, itsStream) {
  if (!event || eventKey(shown) !== eventKey(event)) {
    $("kind").value = "";
    showOutcome($("judging-outcome"), null);
  }
  [event, stream] = [shown, itsStream];
  draw();
}

// A failure is told even if another event is open by then.
function finish(about, outcome) {
  const isOpen = eventKey(about) === eventKey(event);
  if (!isOpen && outcome instanceof Error) outcome.message += ` (for event ${about.id})`;
  if (isOpen || outcome instanceof Error) showOutcome($("judging-outcome"), outcome);
  event = judged(event);
  draw();
}

async function mark(verdict) {
  const [about, note] = [event, verdict ? $("note").value : ""];
  try {
    takeVerdict({
      server: about.server,
      ...(await change(about.server, "mark", { id: about.id, verdict, note })),
    });
    if (drafts.get(eventKey(about)) === note) drafts.delete(eventKey(about));
    finish(about, null);
  } catch (error) {
    finish(about, new Error(error.message));
  }
}

async function learn(ignore) {
  const [about, name] = [event, $("kind").value.trim() || null];
  if (pending.has(eventKey(about))) return;
  if (!name && !ignore) {
    showOutcome($("judging-outcome"), { message: "Type a name for them first" });
    $("kind").focus();
    return;
  }
  pending.add(eventKey(about));
  finish(about, { message: "Learning it, which takes a few seconds" });
  const outcome = await change(about.server, "learn", { id: about.id, name, ignore }).catch(
    (error) => new Error(error.message),
  );
  pending.delete(eventKey(about));
  if (event.id === about.id && !(outcome instanceof Error)) $("kind").value = "";
  finish(about, outcome);
}

$("note").addEventListener("input", () => {
  drafts.set(eventKey(event), $("note").value);
  draw();
});
$("kind").addEventListener("input", draw);
$("mark-real").addEventListener("click", () => mark("real"));
$("mark-false").addEventListener("click", () => mark("false"));
$("save-note").addEventListener("click", () => mark(event.verdict));
$("withdraw").addEventListener("click", () => mark(null));
$("name-these").addEventListener("click", () => learn(false));
$("ignore-these").addEventListener("click", () => learn(true));
