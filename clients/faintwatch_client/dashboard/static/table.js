// A table of events, sorted by any column, whose rows open them.

import { element } from "./dom.js";
import { bearing, decibels, duration, hertz, rarity, speed } from "./format.js";

// `value` sorts, and is null where the event has none. `text` shows it, and `absent` says why there is none.
export const COLUMNS = [
  { title: "Strength", value: (e) => e.excess_db, text: (e) => decibels(e.excess_db), descending: true },
  { title: "From", value: (e) => e.azimuth_deg, text: bearing, absent: (e) => e.direction_note },
  { title: "Apparent speed", value: (e) => e.speed_m_s, text: (e) => speed(e.speed_m_s) },
  { title: "Duration", value: (e) => e.duration_s, text: (e) => duration(e.duration_s), descending: true },
  { title: "Strongest in", value: (e) => e.band_hz?.[0], text: (e) => e.band_hz.map(hertz).join(" to ") },
  { title: "By chance", value: (e) => e.chance_per_hour, text: (e) => rarity(e.chance_per_hour) },
  { title: "Signature", value: (e) => e.signature },
  { title: "Ignored", value: (e) => (e.ignored ? "ignored" : null) },
];

export class Table {
  // With `sortable` false, events stay in the order in which they are given.
  constructor(node, onOpen, columns, sortable = true) {
    Object.assign(this, { node, onOpen, columns, sortable, events: [], by: null, descending: false });
  }

  // Only the first `rows` are drawn. `this.events` has all, in the order shown.
  show(events, rows = Infinity) {
    const { by, node } = this;
    const compare = (a, b) => {
      const [first, second] = [by.value(a), by.value(b)];
      if (first == null || second == null) return (first == null) - (second == null);
      return (first < second ? -1 : Number(first > second)) * (this.descending ? -1 : 1);
    };
    Object.assign(this, { rows, events: by ? events.toSorted(compare) : events });
    const used = this.columns.filter((column) => events.some((event) => column.value(event) != null));
    node.tHead.rows[0].replaceChildren(...used.map((column) => this.heading(column)));
    node.tBodies[0].replaceChildren(...this.events.slice(0, rows).map((event) => this.row(event, used)));
  }

  heading(column) {
    if (!this.sortable) return element("th", { scope: "col" }, column.title);
    const button = element("button", {}, column.title);
    button.addEventListener("click", () => {
      this.descending = this.by === column ? !this.descending : Boolean(column.descending);
      this.by = column;
      this.show(this.events, this.rows);
      this.node.querySelector("[aria-sort] button").focus();
    });
    const ariaSort = this.by === column ? (this.descending ? "descending" : "ascending") : null;
    return element("th", { scope: "col", ariaSort }, button);
  }

  row(event, columns) {
    const [first, ...rest] = columns.map(({ value, text = value, absent }) =>
      value(event) == null
        ? element("span", { className: "muted" }, absent?.(event) ?? "")
        : String(text(event)),
    );
    const cells = [element("button", {}, first), ...rest].map((content) => element("td", {}, content));
    const row = element("tr", { className: event.ignored ? "muted" : "" }, ...cells);
    row.addEventListener("click", () => this.onOpen(event));
    return row;
  }
}
