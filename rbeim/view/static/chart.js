// Curves on axes: the field in one dimension, and outputs over time.

import { extent, prepare, ticks, widened } from "./common.js";

function stroke(pen, colour, width, segments) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: "round" });
  pen.beginPath();
  for (const [x0, y0, x1, y1] of segments) {
    pen.moveTo(x0, y0);
    pen.lineTo(x1, y1);
  }
  pen.stroke();
}

// `pairs` lists the two ends of each segment in turn. `marked` is the index of a point to show.
export function drawChart(canvas, { x, y, pairs, range, marked, name }) {
  const { pen, width, height } = prepare(canvas);
  const [xRange, yRange] = [widened(extent(x)), widened(range ?? extent(y))];
  const yTicks = ticks(yRange, Math.max(3, height / 80));
  const left = 10 + Math.max(30, ...yTicks.map(({ label }) => pen.measureText(label).width));
  const [right, top, bottom] = [width - 24, 10, height - 24];
  const across = (value) => left + ((right - left) * (value - xRange[0])) / (xRange[1] - xRange[0]);
  const up = (value) => bottom - ((bottom - top) * (value - yRange[0])) / (yRange[1] - yRange[0]);
  const grid = [];
  pen.fillText(name, right + 14, bottom);
  pen.textAlign = "right";
  for (const { value, label } of yTicks) {
    grid.push([left, up(value), right, up(value)]);
    pen.fillText(label, left - 6, up(value));
  }
  pen.textAlign = "center";
  for (const { value, label } of ticks(xRange, Math.max(2, width / 110))) {
    grid.push([across(value), top, across(value), bottom]);
    pen.fillText(label, across(value), bottom + 13);
  }
  stroke(pen, "#dde2e8", 1, grid);
  const segments = [];
  for (let index = 0; index < pairs.length; index += 2) {
    const [from, to] = [pairs[index], pairs[index + 1]];
    if (y[from] === null || y[to] === null) continue;
    segments.push([across(x[from]), up(y[from]), across(x[to]), up(y[to])]);
  }
  stroke(pen, "#2a6f97", 2, segments);
  if (marked !== undefined && y[marked] !== null) {
    pen.fillStyle = "#d1495b";
    pen.beginPath();
    pen.arc(across(x[marked]), up(y[marked]), 4, 0, 2 * Math.PI);
    pen.fill();
  }
}
