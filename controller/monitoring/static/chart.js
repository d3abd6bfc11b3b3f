// What the charts are made of. They are drawn in pixels, at the size of their element.

import { svg } from "./dom.js";

export function frame({ clientWidth: width, clientHeight: height }) {
  return { width, height, left: 44, right: width - 4, top: 10, bottom: height - 24 };
}

export const scale = (from, to, start, end) => (value) => start + ((value - from) / (to - from)) * (end - start);

export const canvas = ({ width, height }, label, ...marks) =>
  svg("svg", { width, height, role: "img", "aria-label": label }, ...marks);

export const rule = (box, y, kind) => svg("line", { class: kind, x1: box.left, x2: box.right, y1: y, y2: y });

export const yTick = (box, y, text) =>
  svg("g", {}, rule(box, y, "grid"), svg("text", { x: box.left - 8, y, "text-anchor": "end" }, text));

export const xTick = (box, x, text) => svg("text", { x, y: box.bottom + 16, "text-anchor": "middle" }, text);

/** The multiples of `step` from `from` to `to`. */
export function multiples(step, from, to) {
  const first = Math.ceil(from / step);
  return Array.from({ length: Math.floor(to / step) - first + 1 }, (_, index) => (first + index) * step);
}

/** The smallest of 1, 2, 5, 10, 20, ... times a power of ten that is at least `least`. */
export function roundStep(least) {
  const power = 10 ** Math.floor(Math.log10(least));
  return power * ([1, 2, 5].find((factor) => factor * power >= least) ?? 10);
}
