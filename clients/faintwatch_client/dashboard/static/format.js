// Numbers and times as an operator reads them. Times are in the browser's zone.

const two = (number) => String(number).padStart(2, "0");

export const figure = (value) => String(Number(value.toPrecision(3)));
export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
export const decibels = (value) =>
  value == null ? "–" : `${value <= -0.05 ? "−" : "+"}${Math.abs(value).toFixed(1)} dB`;

export function duration(seconds) {
  if (seconds > 0 && seconds < 1e-3) return `${figure(seconds * 1e6)} µs`;
  if (seconds < 1) return `${figure(seconds * 1e3)} ms`;
  if (seconds < 120) return `${figure(seconds)} s`;
  if (seconds >= 2 * 86400) return `${figure(seconds / 86400)} days`;
  return seconds < 7200 ? `${Math.round(seconds / 60)} min` : `${figure(seconds / 3600)} h`;
}

export const ago = (seconds) => duration(Math.max(1, Math.round(seconds)));

export function hertz(value) {
  const [scale, prefix] = [
    [1e6, "M"],
    [1e3, "k"],
  ].find(([scale]) => Math.abs(value) >= scale) ?? [1, ""];
  return `${figure(value / scale)} ${prefix}Hz`;
}

export const bytes = (n) => (n < 1e6 ? `${Math.ceil(n / 1e3)} kB` : `${figure(n / 1e6)} MB`);

export function clock(seconds) {
  const date = new Date(seconds * 1e3);
  return `${two(date.getHours())}:${two(date.getMinutes())}:${two(date.getSeconds())}`;
}

export function moment(seconds) {
  const date = new Date(seconds * 1e3);
  const day = `${date.getFullYear()}-${two(date.getMonth() + 1)}-${two(date.getDate())}`;
  return `${day} ${clock(seconds)}.${String(date.getMilliseconds()).padStart(3, "0")}`;
}

export const utc = (seconds) =>
  new Date(Math.round(seconds * 1e3)).toISOString().replace("T", " ").replace("Z", "");

export const metres = (m) =>
  m >= 1e3 ? `${figure(m / 1e3)} km` : m >= 1 ? `${figure(m)} m` : `${figure(100 * m)} cm`;

export const speed = (m_s) => (m_s < 1e3 ? `${figure(m_s)} m/s` : `${figure(m_s / 1e3)} km/s`);

const POINTS = ["N", "NE", "E", "SE", "S", "SW", "W", "NW"];
export const degrees = (azimuth) => `${Math.round(azimuth) % 360}°`;

export function bearing({ azimuth_deg: azimuth, azimuth_error_deg: error }) {
  const spread = error == null ? "" : ` ± ${Math.max(Math.round(error), 1)}°`;
  return `${degrees(azimuth)}${spread} (${POINTS[Math.round(azimuth / 45) % 8]})`;
}

const PERIODS_H = { year: 8766, month: 730.5, day: 24, hour: 1, minute: 1 / 60, second: 1 / 3600 };

// A rate in words. Far out in the tail it is an extrapolation, so no figure is given beyond a century.
export function rarity(perHour) {
  if (perHour * PERIODS_H.year < 0.01) return "less than once a century";
  const [unit, hours] = Object.entries(PERIODS_H).find(([, each]) => perHour * each <= 1.001) ?? [];
  if (!unit) return "more than once a second";
  const periods = Math.round(Number((1 / (perHour * hours)).toPrecision(2)));
  return periods === 1
    ? `about once ${unit === "hour" ? "an" : "a"} ${unit}`
    : `about once in ${periods} ${unit}s`;
}

export function names(list, most = 3) {
  const rest = list.length - most;
  return list.slice(0, most).join(", ") + (rest > 0 ? ` and ${rest} more` : "");
}
