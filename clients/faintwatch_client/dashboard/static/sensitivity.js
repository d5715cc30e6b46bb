// A stream's sensitivity, tried on its past alarms before it is applied, and its signatures.

import { change, get, nanoseconds, showOutcome } from "./api.js";
import { $, element, reconcile, setText, span } from "./dom.js";
import { count, figure, rarity } from "./format.js";

// Once a century, a decade, a year, a month, a week and a day, and on to once a minute.
const RATES = [1 / 876600, 1 / 87660, 1 / 8766, 1 / 730.5, 1 / 168, 1 / 24, 1 / 6, 1, 6, 60];
const VERDICTS = { real: "Real", false: "False", none: "Unmarked" };

let stream = null;
let rates = RATES;
let latestPreview = 0;

const rateWords = (rate) => (rate === 1 ? rarity(rate) : `${rarity(rate)} (${figure(rate)} an hour)`);
const setting = () => ({
  false_alarms_per_hour: rates[$("rate").value],
  min_excess: $("excess").valueAsNumber,
});

// Only what differs from the setting in force, so that the rest goes on following the server's own settings.
const changes = () =>
  Object.fromEntries(Object.entries(setting()).filter(([name, value]) => value !== stream[name]));

function showPreview({ events, kept, without_chance }) {
  const row = ([verdict, title]) => {
    const numbers = [events[verdict], kept[verdict], events[verdict] - kept[verdict]];
    const cells = [title, ...numbers.map((n) => n.toLocaleString("en"))].map((text) =>
      element("td", {}, text),
    );
    cells[3].className = verdict === "real" && numbers[2] ? "failed" : "";
    return element("tr", {}, ...cells);
  };
  $("preview").tBodies[0].replaceChildren(...Object.entries(VERDICTS).map(row));
  const { false_alarms_per_hour: rate, min_excess: excess } = setting();
  const notes = [
    !Object.values(events).some(Boolean) &&
      $("preview-days").value &&
      "It has no alarm with an onset in that time. For a recording that was replayed, try the whole journal.",
    (rate > stream.false_alarms_per_hour || excess < stream.min_excess) &&
      "A looser setting also finds events that were never recorded, which cannot be counted here.",
    without_chance &&
      `The rarity of ${count(without_chance, "event")} is not known, so any rate counts as keeping them.`,
  ];
  setText($("preview-note"), notes.filter(Boolean).join(" "));
}

// Nothing can be applied until its own preview is on the screen.
async function preview() {
  const mine = ++latestPreview;
  const days = $("preview-days").value;
  $("apply").disabled = true;
  $("preview").ariaBusy = true;
  setText($("rate-words"), ($("rate").ariaValueText = rateWords(setting().false_alarms_per_hour)));
  try {
    if (!$("excess").validity.valid) throw new Error("the level must be 0 dB or more");
    // A slider that is being dragged asks only for where it rests.
    await new Promise((resolve) => setTimeout(resolve, 100));
    if (mine !== latestPreview) return;
    const since_ns = days ? nanoseconds(Date.now() / 1e3 - 86400 * days) : 0;
    const answer = await get(`${stream.server}/preview`, { stream: stream.stream, since_ns, ...setting() });
    if (mine !== latestPreview) return;
    showPreview(answer);
    $("preview").ariaBusy = false;
    $("apply").disabled = !Object.keys(changes()).length;
  } catch (error) {
    if (mine === latestPreview) setText($("preview-note"), `No preview: ${error.message}.`);
  }
}

function startFromNow() {
  const now = stream.false_alarms_per_hour ?? 1;
  rates = [...RATES.filter((rate) => Math.abs(Math.log(rate / now)) > 0.2), now].sort((a, b) => a - b);
  $("rate").max = rates.length - 1;
  $("rate").value = rates.indexOf(now);
  $("excess").value = stream.min_excess ?? 0;
  preview();
}

async function send(op, fields) {
  const about = stream;
  const outcome = await change(about.server, op, { stream: about.stream, ...fields }).catch((error) => error);
  showOutcome($("sensitivity-outcome"), outcome);
  if (outcome instanceof Error || op !== "adjust" || stream.label !== about.label) return;
  const { false_alarms_per_hour, min_excess, adjusted } = outcome;
  stream = { ...stream, false_alarms_per_hour, min_excess, adjusted };
  draw();
  startFromNow();
}

function signatureRow({ name }) {
  const remove = element("button", { className: "changing", ariaLabel: `Remove ${name}` }, "Remove");
  remove.addEventListener("click", () => send("unlearn", { name }));
  return element("li", { className: "bar" }, span(""), remove);
}

function draw() {
  const {
    false_alarms_per_hour: rate,
    min_excess: excess,
    adjusted = [],
    signatures = [],
    ignore_from = [],
  } = stream;
  const dropping = excess ? `, and events under ${figure(excess)} dB are dropped` : "";
  setText($("sensitivity-now"), rate ? `Now, chance raises an alarm ${rateWords(rate)}${dropping}.` : "");
  $("reset").hidden = !adjusted.length;
  reconcile(
    $("signatures"),
    signatures,
    ({ name }) => name,
    signatureRow,
    (row, { name, ignore }) => setText(row.firstChild, ignore ? `${name} (ignored)` : name),
  );
  const sectors = ignore_from.map(([from, to]) => `${from}° to ${to}°`).join(", ");
  const notes = [
    !signatures.length && "None yet. Open an event to have its kind named or ignored.",
    sectors && `The server's settings also ignore events from ${sectors}.`,
  ];
  setText($("signatures-note"), notes.filter(Boolean).join(" "));
}

export function openSensitivity(chosen) {
  stream = chosen;
  setText($("sensitivity-title"), `Sensitivity of ${stream.label}`);
  showOutcome($("sensitivity-outcome"), null);
  setText($("preview-note"), "");
  $("preview").tBodies[0].replaceChildren();
  $("sensitivity").showModal();
  draw();
  startFromNow();
}

export function showSensitivity({ streams }) {
  if (!$("sensitivity").open) return;
  stream = streams.find((each) => each.server === stream.server && each.stream === stream.stream) ?? stream;
  draw();
}

for (const id of ["rate", "excess", "preview-days"]) $(id).addEventListener("input", preview);
$("apply").addEventListener("click", () => send("adjust", changes()));
$("reset").addEventListener("click", () => send("adjust", { reset: true }));
