// The style sheet's colours and sizes, for what is drawn on a canvas.

import { element } from "./dom.js";

export const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);

// A canvas cannot use CSS variables, so have the browser resolve them.
const probe = document.body.appendChild(element("span", { hidden: true }));
export function colour(name) {
  probe.style.color = `var(--${name})`;
  return getComputedStyle(probe).color;
}

const drawings = [];
export const onRestyle = (redraw) => drawings.push(redraw);
export const restyle = () => drawings.forEach((redraw) => redraw());
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", restyle);
