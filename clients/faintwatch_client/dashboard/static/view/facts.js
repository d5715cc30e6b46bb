// What is known about an event, in words.

import { element } from "../dom.js";
import { bearing, decibels, duration, hertz, moment, rarity, speed, utc } from "../format.js";

export function directionWords(event, hasPositions) {
  if (event.azimuth_deg == null) {
    if (event.direction_note) return `No direction: ${event.direction_note}.`;
    return hasPositions ? "No direction is known." : "No direction: that takes the sensors' positions.";
  }
  const { elevation_deg: elevation, speed_m_s } = event;
  const parts = [
    `From ${bearing(event)}`,
    elevation != null &&
      `${Math.abs(Math.round(elevation))}° ${elevation < 0 ? "below" : "above"} the horizon`,
    speed_m_s != null && `crossing the array at ${speed(speed_m_s)}`,
  ];
  return `${parts.filter(Boolean).join(", ")}.`;
}

export const chanceWords = ({ chance_per_hour: rate }) =>
  rate == null ? "" : `The usual background alone scores this high ${rarity(rate)}.`;

export function factList(event) {
  const length = event.duration_s === null ? "still going on" : duration(event.duration_s);
  const facts = {
    "Onset, local time": event.start_s === undefined && moment(event.time_s),
    "Onset, UTC": event.time_s != null && utc(event.time_s),
    "From the start": event.start_s !== undefined && `${Number(event.start_s.toFixed(6))} s`,
    Duration: event.interrupted ? `${length}, then it was interrupted` : length,
    "Peak over background": decibels(event.excess_db),
    "Strongest in": event.band_hz?.map(hertz).join(" to "),
    "Best window": duration(event.window_s),
    Signature: event.signature,
    File: event.file,
    Samples: event.samples,
    Model: event.model,
    "Event id": event.id,
  };
  return Object.entries(facts)
    .filter(([, value]) => value)
    .map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value)));
}
