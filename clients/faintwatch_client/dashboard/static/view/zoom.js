// The span of time that is shown, and the wheel, drags and pinches that move it.

import { sides } from "./frame.js";
import { clamp } from "./signal.js";

export class Zoom {
  // `holder` has the plots between its paddings. `onChange` is called after each move.
  constructor(holder, onChange) {
    Object.assign(this, { holder, onChange, range: [0, 1], limits: [0, 1], least: 0 });
    const pointers = new Map();
    const onPlot = (event) => event.target.matches("canvas");
    holder.addEventListener(
      "wheel",
      (wheel) => {
        if (!onPlot(wheel)) return;
        wheel.preventDefault();
        const [across, down] = [wheel.deltaX, wheel.deltaY].map(
          (delta) => delta * (wheel.deltaMode ? 30 : 1),
        );
        if (Math.abs(across) > Math.abs(down)) this.pan(across / 600);
        else this.scale(2 ** clamp(down / (wheel.ctrlKey ? 60 : 240), -1, 1), this.share(wheel.clientX));
      },
      { passive: false },
    );
    holder.addEventListener("pointerdown", (down) => {
      if (!onPlot(down) || down.button) return;
      pointers.set(down.pointerId, this.share(down.clientX));
      down.target.setPointerCapture(down.pointerId);
    });
    holder.addEventListener("pointermove", (move) => {
      if (!pointers.has(move.pointerId)) return;
      const [before, now] = [pointers.get(move.pointerId), this.share(move.clientX)];
      const other = [...pointers].find(([id]) => id !== move.pointerId)?.[1];
      pointers.set(move.pointerId, now);
      const apart = (share) => Math.max(Math.abs(share - other), 0.05);
      if (other === undefined) this.pan(before - now);
      else this.scale(apart(before) / apart(now), other);
    });
    for (const type of ["pointerup", "pointercancel"])
      holder.addEventListener(type, (end) => pointers.delete(end.pointerId));
  }

  // How far across the plots a point on the screen is, from 0 to 1.
  share(clientX) {
    const [box, [left, right]] = [this.holder.getBoundingClientRect(), sides(this.holder)];
    return (clientX - box.left - left) / (box.width - left - right);
  }

  get span() {
    return this.range[1] - this.range[0];
  }

  show([from, to]) {
    const [first, last] = this.limits;
    const span = Math.min(Math.max(to - from, this.least), last - first);
    const start = clamp(from, first, last - span);
    this.range = [start, start + span];
    this.onChange();
  }

  pan(share) {
    this.show(this.range.map((time) => time + share * this.span));
  }

  // The time at `share` of the width stays where it is. By default that is the onset, if it is in view.
  scale(factor, share = this.range[0] <= 0 && this.range[1] >= 0 ? -this.range[0] / this.span : 0.5) {
    const span = Math.max(factor * this.span, this.least);
    const start = this.range[0] + share * (this.span - span);
    this.show([start, start + span]);
  }
}
