// The array from above, inside a compass that shows where an event came from.

import { svg } from "../dom.js";
import { bearing, metres } from "../format.js";

const RING = 80;
const ARRAY = 42;

const point = (azimuth_deg, radius) => {
  const angle = (azimuth_deg * Math.PI) / 180;
  return [radius * Math.sin(angle), -radius * Math.cos(angle)];
};

function dial() {
  const marks = Array.from(
    { length: 36 },
    (_, n) => `M${point(10 * n, RING)}L${point(10 * n, RING - (n % 3 ? 3 : 6))}`,
  );
  const letters = [..."NESW"].map((letter, quarter) => {
    const [x, y] = point(90 * quarter, RING + 10);
    return svg("text", { x, y }, letter);
  });
  return [
    svg("circle", { class: "dial", r: RING }),
    svg("path", { class: "dial", d: marks.join("") }),
    ...letters,
  ];
}

// The arrow flies inward, as the wave did. The wedge is the 90 % interval.
function arrival({ azimuth_deg: azimuth, azimuth_error_deg }) {
  const error = Math.min(azimuth_error_deg ?? 0, 179.9);
  const arc = `A${RING},${RING} 0 ${error > 90 ? 1 : 0} 1 ${point(azimuth + error, RING)}`;
  const tip = ARRAY + 6;
  const arrow = `M0,${-RING}V${-tip}m-5,-9l5,9l5,-9`;
  return [
    svg("path", { class: "wedge", d: `M0,0L${point(azimuth - error, RING)}${arc}z` }),
    svg("path", { class: "arrow", d: arrow, transform: `rotate(${azimuth})` }),
  ];
}

function sensors(positions_m) {
  const known = positions_m.filter((position) => position?.slice(0, 2).every(Number.isFinite));
  const along = (axis) => known.map((position) => position[axis]);
  const [east, north] = [0, 1].map((axis) => (Math.min(...along(axis)) + Math.max(...along(axis))) / 2);
  const reach = Math.max(0, ...known.map(([x, y]) => Math.hypot(x - east, y - north)));
  const scale = ARRAY / (reach || 1);
  const r = known.length > 40 ? 1 : 2.4;
  const dots = known.map(([x, y]) =>
    svg("circle", { class: "sensor", cx: scale * (x - east), cy: scale * (north - y), r }),
  );
  if (!reach) return dots;
  const decade = 10 ** Math.floor(Math.log10(reach));
  const bar_m = decade * ([5, 2].find((factor) => factor * decade <= reach) ?? 1);
  return [
    ...dots,
    svg("path", { class: "dial", d: `M-98,94v3h${scale * bar_m}v-3` }),
    svg("text", { class: "bar-label", x: -98, y: 87 }, metres(bar_m)),
  ];
}

// How many events came from each of equal sectors, clockwise from north. A petal's area is its count.
export function drawRose(box, counts) {
  const [width, most] = [360 / counts.length, Math.max(...counts)];
  const petal = (count, sector) => {
    const radius = (RING - 8) * Math.sqrt(count / most);
    const d = `M0,0L${point(sector * width, radius)}A${radius},${radius} 0 0 1 ${point((sector + 1) * width, radius)}z`;
    return svg(
      "path",
      { class: "petal", d },
      svg("title", {}, `${sector * width}° to ${(sector + 1) * width}°: ${count}`),
    );
  };
  box.replaceChildren(...dial(), ...counts.flatMap((count, sector) => (count ? [petal(count, sector)] : [])));
}

export function drawCompass(box, event, positions_m) {
  const known = event.azimuth_deg != null;
  box.toggleAttribute("hidden", !known && !positions_m);
  box.setAttribute(
    "aria-label",
    known ? `A compass: it came from ${bearing(event)}` : "The array, from above",
  );
  box.replaceChildren(...(known ? arrival(event) : []), ...dial(), ...sensors(positions_m ?? []));
}
