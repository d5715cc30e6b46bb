// The event view, which the dashboard and a scan's report share. It asks for nothing: its owner gives it
// an event, and later that event's samples.

import { $, setText } from "../dom.js";
import { duration } from "../format.js";
import { drawCompass } from "./compass.js";
import { chanceWords, directionWords, factList } from "./facts.js";
import { MARKUP } from "./markup.js";
import { Plots } from "./plots.js";

const PLOT_KEYS = {
  "+": "zoom-in",
  "=": "zoom-in",
  "-": "zoom-out",
  0: "zoom-onset",
  w: "zoom-all",
  ArrowLeft: "earlier",
  ArrowRight: "later",
  b: "play-raw",
  a: "play-cancelled",
};
const STEP_KEYS = { n: 1, p: -1 };

function omissions({ n_samples, clip_samples, channel_names, clip_channels, rate_hz, onset_sample }, event) {
  const after_s = (n_samples - onset_sample) / rate_hz;
  const cut = n_samples < clip_samples || after_s < event.duration_s - 1 / rate_hz;
  return [
    cut && `What is shown ends ${duration(after_s)} after the onset.`,
    channel_names.length < clip_channels && `${channel_names.length} of ${clip_channels} channels are shown.`,
  ];
}

export class EventView {
  // `step(by)` opens the event 1 or -1 places down the owner's list.
  constructor(step) {
    document.body.insertAdjacentHTML("beforeend", MARKUP);
    Object.assign(this, { dialog: $("event"), plots: new Plots(), step });
    $("event-previous").addEventListener("click", () => step(-1));
    $("event-next").addEventListener("click", () => step(1));
    // On the document, since the focus leaves the dialog when the element that had it is hidden.
    document.addEventListener("keydown", (press) => this.dialog.open && this.press(press));
    this.dialog.addEventListener("close", () => this.dialog.open || this.plots.clear());
    this.dialog.addEventListener("mousedown", ({ target, clientX: x, clientY: y }) => {
      const { left, right, top, bottom } = this.dialog.getBoundingClientRect();
      if (target === this.dialog && (x < left || x > right || y < top || y > bottom)) this.dialog.close();
    });
  }

  press(press) {
    const key = press.key.length === 1 ? press.key.toLowerCase() : press.key;
    const typing = press.target.matches("textarea, input:not([type=checkbox])");
    if (typing || press.ctrlKey || press.metaKey || press.altKey) return;
    if (key in STEP_KEYS) this.step(STEP_KEYS[key]);
    else if (key in PLOT_KEYS && this.plots.clip) this.plots.actions[PLOT_KEYS[key]]();
    else return;
    press.preventDefault();
  }

  open(title) {
    setText($("event-title"), title);
    this.plots.clear();
    if (!this.dialog.open) this.dialog.showModal();
  }

  // Whether the owner's list has an event on either side. The buttons keep the focus when it has not.
  showNeighbours(previous, next) {
    $("event-previous").ariaDisabled = !previous;
    $("event-next").ariaDisabled = !next;
  }

  showFacts(event, positions_m) {
    this.event = event;
    $("event-ignored").hidden = !event.ignored;
    setText($("event-chance"), chanceWords(event));
    setText($("event-direction"), directionWords(event, Boolean(positions_m)));
    drawCompass($("compass"), event, positions_m);
    $("event-facts").replaceChildren(...factList(event));
  }

  showNote(text) {
    setText($("clip-note"), text);
  }

  showClip(packed) {
    const complex = packed.is_complex && "The samples are complex, so the channels show their magnitude.";
    this.showNote([...omissions(packed, this.event), complex].filter(Boolean).join(" "));
    this.plots.show(packed, this.event);
  }
}
