// Numbers and times as an operator reads them. Times are in the browser's zone.

const two = (number) => String(number).padStart(2, "0");

export const figure = (value) => String(Number(value.toPrecision(3)));
export const count = (n, noun) => `${n.toLocaleString("en")} ${noun}${n === 1 ? "" : "s"}`;
export const decibels = (value) =>
  value == null ? "–" : `${value <= -0.05 ? "−" : "+"}${Math.abs(value).toFixed(1)} dB`;

export function duration(seconds) {
  if (seconds < 1) return `${figure(seconds * 1e3)} ms`;
  if (seconds < 120) return `${figure(seconds)} s`;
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

export function names(list, most = 3) {
  const rest = list.length - most;
  return list.slice(0, most).join(", ") + (rest > 0 ? ` and ${rest} more` : "");
}
