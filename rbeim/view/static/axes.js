// Rulers along the box around the mesh, in the mesh's own coordinates.

import { directions } from "./camera.js";
import { makeLabeller, ticks } from "./common.js";

const SHORTEST = 12; // pixels: an axis that points at the viewer gets no ruler
const GAP = 5;

// From the pixel `start` to `end`, which stand for the ends of `range`. Labels go towards `normal`.
function drawRuler(pen, label, { name, range, start, end, normal }) {
  const [length, [low, high]] = [Math.hypot(end[0] - start[0], end[1] - start[1]), range];
  if (!(length >= SHORTEST && high > low)) return;
  const at = (share, out) => start.map((x, i) => x + share * (end[i] - x) + out * normal[i]);
  const beside = (text, share, out) => {
    const [[x, y], width] = [at(share, out), pen.measureText(text).width];
    label(text, x + (normal[0] * width) / 2, y + 6 * normal[1]);
    return Math.abs(normal[0]) * width + 12 * Math.abs(normal[1]);
  };
  pen.beginPath();
  pen.moveTo(...at(0, GAP));
  pen.lineTo(...at(1, GAP));
  let depth = 0;
  for (const tick of ticks(range, Math.max(2, length / 85))) {
    const share = (tick.value - low) / (high - low);
    pen.moveTo(...at(share, GAP));
    pen.lineTo(...at(share, GAP + 4));
    depth = Math.max(depth, beside(tick.label, share, GAP + 8));
  }
  pen.stroke();
  pen.save();
  pen.font = "italic 600 12px system-ui, sans-serif";
  beside(name, 0.5, GAP + 14 + depth);
  pen.restore();
}

// They lie under and to the left of the mesh, and stay at the picture's border if that is nearer.
function planeRulers({ project, bounds: [xs, ys] }, width, height) {
  const [left, bottom, , right, top] = project([xs[0], ys[0], xs[1], ys[1]]);
  const [first, last] = [Math.max(left, 0), Math.min(right, width)];
  const [lowest, highest] = [Math.min(bottom, height), Math.max(top, 0)];
  if (first >= last || highest >= lowest) return [];
  const x = (column) => xs[0] + ((column - left) / (right - left)) * (xs[1] - xs[0]);
  const y = (row) => ys[0] + ((row - bottom) / (top - bottom)) * (ys[1] - ys[0]);
  return [
    { name: "x", range: [x(first), x(last)], start: [first, lowest], end: [last, lowest], normal: [0, 1] },
    { name: "y", range: [y(lowest), y(highest)], start: [first, lowest], end: [first, highest], normal: [-1, 0] },
  ];
}

// The four edges of the box that run along an axis, each as its two ends in pixels.
function edgesAlong({ project, bounds }, axis) {
  return [0, 1, 2, 3].map((edge) => {
    const corner = (end) => bounds.map((range, i) => range[[end, edge & 1, edge >> 1][(i - axis + 3) % 3]]);
    return [0, 1].map((end) => [...project(corner(end)).subarray(0, 2)]);
  });
}

// Each takes the lowest of its four edges, or the leftmost if they are upright. No body hides those.
function solidRulers(camera) {
  return camera.bounds.map((range, axis) => {
    const edges = edgesAlong(camera, axis);
    const [right, down] = edges[0][1].map((x, i) => x - edges[0][0][i]);
    const length = Math.hypot(right, down) * Math.sign(Math.abs(right) < 1e-6 ? down : right);
    const normal = [-down / length, right / length];
    const out = ([[x, y]]) => x * normal[0] + y * normal[1];
    const [start, end] = edges.reduce((best, each) => (out(each) > out(best) ? each : best));
    return { name: "xyz"[axis], range, start, end, normal };
  });
}

// `frame` is where the camera's picture lies on the pen's canvas: { left, top, width, height }.
export function drawAxes({ pen, width, height }, camera, frame) {
  const label = makeLabeller(pen, [-frame.left, -frame.top, width - frame.left, height - frame.top]);
  pen.save();
  pen.translate(frame.left, frame.top);
  if (camera.dimension === 3) {
    pen.strokeStyle = "#e8ecf0";
    pen.beginPath();
    for (const [start, end] of [0, 1, 2].flatMap((axis) => edgesAlong(camera, axis))) {
      pen.moveTo(...start);
      pen.lineTo(...end);
    }
    pen.stroke();
  }
  pen.strokeStyle = "#8793a1";
  const rulers = camera.dimension === 3 ? solidRulers(camera) : planeRulers(camera, frame.width, frame.height);
  for (const ruler of rulers) drawRuler(pen, label, ruler);
  pen.restore();
}

// The directions of the axes, in a corner, for when the rulers are out of sight.
export function drawTriad(pen, view, height) {
  const [right, down] = directions(view, 3);
  const [x, y] = [40, height - 40];
  Object.assign(pen, { strokeStyle: "#5b6877", fillStyle: "#5b6877", lineWidth: 1, textAlign: "center" });
  pen.beginPath();
  [..."xyz"].forEach((name, axis) => {
    pen.moveTo(x, y);
    pen.lineTo(x + 24 * right[axis], y + 24 * down[axis]);
    pen.fillText(name, x + 33 * right[axis], y + 33 * down[axis]);
  });
  pen.stroke();
}
