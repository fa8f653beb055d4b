// A marker at each probe, with its name.

import { makeLabeller } from "./common.js";

const RADIUS = 4;
const SIDES = [[1, -1], [-1, -1], [1, 1], [-1, 1], [1, -2.6], [1, 2.6]]; // where a name may go, in turn

// Each probe is { name, x, y, hidden }, in the units of the pen. One behind the surface is hollow.
export function drawProbes({ pen, width, height }, probes) {
  const inside = probes.filter(({ x, y }) => x >= 0 && x <= width && y >= 0 && y <= height);
  pen.save();
  for (const { x, y, hidden } of inside) {
    pen.beginPath();
    pen.arc(x, y, RADIUS, 0, 2 * Math.PI);
    Object.assign(pen, { fillStyle: hidden ? "#fff" : "#d1495b", strokeStyle: hidden ? "#d1495b" : "#fff", lineWidth: 1.5 });
    pen.fill();
    pen.stroke();
  }
  Object.assign(pen, { fillStyle: "#1d2733", font: "12px system-ui, sans-serif" });
  const label = makeLabeller(pen, [0, 0, width, height], "#ffffffd8");
  for (const { name, x, y } of inside) {
    const half = pen.measureText(name).width / 2;
    SIDES.some(([right, down]) => label(name, x + right * (half + 9), y + 12 * down));
  }
  pen.restore();
}
