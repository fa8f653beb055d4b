// Arrows of a vector field over the picture. The longest is a little longer than their spacing.

import { longest } from "./common.js";

const LONGEST = 1.4;
const BARB = 0.3;
const LONGEST_BARB = 6;

// Arrows that stand on a cut have the name of its axis as `onCut`.
export function drawArrows(pen, { points, vectors, spacing, onCut }, { project, stretch, dimension }) {
  const largest = longest(vectors.map((x, i) => x * stretch[i % dimension]), dimension);
  if (!largest) return;
  const spread = stretch.filter((_, axis) => "xyz"[axis] !== onCut);
  const apart = spacing * spread.reduce((product, each) => product * each) ** (1 / spread.length);
  const half = (LONGEST * apart) / largest / 2;
  const [tails, tips] = [-half, half].map((by) => project(points.map((x, i) => x + by * vectors[i])));
  pen.beginPath();
  for (let i = 0; i < tips.length; i += 3) {
    const [x, y, right, down] = [tips[i], tips[i + 1], tips[i] - tails[i], tips[i + 1] - tails[i + 1]];
    if (Math.hypot(right, down) < 1) continue; // it would be only a speck
    const share = Math.min(BARB, LONGEST_BARB / Math.hypot(right, down));
    pen.moveTo(tails[i], tails[i + 1]);
    pen.lineTo(x, y);
    pen.moveTo(x - share * (right + down / 2), y - share * (down - right / 2));
    pen.lineTo(x, y);
    pen.lineTo(x - share * (right - down / 2), y - share * (down + right / 2));
  }
  // A pale line under a dark one shows on every colour of the scale.
  for (const [strokeStyle, lineWidth] of [["#ffffffb0", 2.6], ["#1c2530", 1]]) {
    Object.assign(pen, { strokeStyle, lineWidth, lineCap: "round", lineJoin: "round" });
    pen.stroke();
  }
}
