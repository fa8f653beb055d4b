// Curves on axes: the field in one dimension, outputs over time, and an output along a parameter.

import { extent, format, makeLabeller, prepare, ticks, widened } from "./common.js";

const OFF_THE_CHART = 1e4; // pixels: a canvas drops a path that reaches much farther
const DEPTH = 1e-8; // of a logarithmic axis

function stroke(pen, colour, width, segments) {
  Object.assign(pen, { strokeStyle: colour, lineWidth: width, lineCap: "round" });
  pen.beginPath();
  for (const [x0, y0, x1, y1] of segments) {
    pen.moveTo(x0, y0);
    pen.lineTo(x1, y1);
  }
  pen.stroke();
}

// Powers of ten, with their doubles and halves if there is room. Within a decade, even steps.
function logTicks([low, high], count) {
  const decades = Math.log10(high / low);
  if (decades < 1) return ticks([low, high], count);
  const stride = Math.ceil(decades / count / 1.3);
  const found = [];
  for (let power = stride * Math.floor(Math.log10(low) / stride); 10 ** power <= high * 1.001; power += stride) {
    for (const factor of 2 * decades <= count ? [1, 2, 5] : [1]) found.push(factor * 10 ** power);
  }
  const inside = found.filter((value) => value >= low * 0.999 && value <= high * 1.001);
  return inside.map((value) => ({ value, label: format(value, 3) }));
}

// The axis holds the curve, and its band up to half as far again.
export function rangeOf(y, { lower, upper }, log) {
  const scaled = (values) => (log ? values.map(Math.log) : values);
  const [low, high] = extent(scaled(y));
  const [least, most] = extent(scaled(upper), extent(scaled(lower), [low, high]));
  const reach = (high - low) / 2 || Infinity;
  const range = [Math.max(least, low - reach), Math.min(most, high + reach)];
  if (!log) return range;
  const [bottom, top] = widened(range).map(Math.exp);
  return [Math.max(bottom, DEPTH * top), top];
}

// Takes the values of a range to the pixels from `start` to `end`.
function scaleOf(range, log, start, end) {
  const scaled = log ? Math.log : (value) => value;
  const [low, high] = range.map(scaled);
  const place = (value) => start + ((end - start) * (scaled(value) - low)) / (high - low);
  return (value) => Math.max(-OFF_THE_CHART, Math.min(OFF_THE_CHART, place(value)));
}

// `pairs` lists the two ends of each segment in turn. `marked` is the index of a point to show.
// `band` holds a lower and an upper value for each point. A `cyclic` curve is cut where it wraps.
// Returns the maps from values to pixels, the rows between which the chart lies, and the pen.
export function drawChart(canvas, { x, y, pairs, range, marked, name, band, cyclic, xLog, yLog }) {
  const { pen, width, height } = prepare(canvas);
  const [xRange, yRange] = [widened(extent(x)), widened(range ?? extent(y))];
  const yTicks = (yLog ? logTicks : ticks)(yRange, Math.max(3, height / (band ? 45 : 80)));
  const left = 10 + Math.max(30, ...yTicks.map(({ label }) => pen.measureText(label).width));
  const [right, top, bottom] = [width - 24, 10, height - 24];
  const [across, up] = [scaleOf(xRange, xLog, left, right), scaleOf(yRange, yLog, bottom, top)];
  const grid = [];
  pen.fillText(name, right + 14, bottom);
  pen.textAlign = "right";
  for (const { value, label } of yTicks) {
    grid.push([left, up(value), right, up(value)]);
    pen.fillText(label, left - 6, up(value));
  }
  const writeBelow = makeLabeller(pen, [0, 0, width, height]);
  for (const { value, label } of (xLog ? logTicks : ticks)(xRange, Math.max(2, width / 110))) {
    grid.push([across(value), top, across(value), bottom]);
    writeBelow(label, Math.min(across(value), width - pen.measureText(label).width / 2 - 3), bottom + 13);
  }
  stroke(pen, "#dde2e8", 1, grid);
  pen.save();
  pen.beginPath();
  pen.rect(0, top - 2, width, bottom - top + 4);
  pen.clip();
  pen.beginPath();
  const segments = [];
  for (let index = 0; index < pairs.length; index += 2) {
    const [from, to] = [pairs[index], pairs[index + 1]];
    if (!Number.isFinite(y[from]) || !Number.isFinite(y[to])) continue;
    if (cyclic && Math.abs(y[to] - y[from]) > Math.PI) continue;
    const [start, end] = [across(x[from]), across(x[to])];
    segments.push([start, up(y[from]), end, up(y[to])]);
    if (!band) continue;
    pen.moveTo(start, up(band.lower[from]));
    pen.lineTo(end, up(band.lower[to]));
    pen.lineTo(end, up(band.upper[to]));
    pen.lineTo(start, up(band.upper[from]));
  }
  pen.fillStyle = "#2a6f9740";
  pen.fill();
  stroke(pen, "#2a6f97", band ? 1.5 : 2, segments);
  pen.restore();
  if (marked !== undefined && y[marked] !== null) {
    pen.fillStyle = "#d1495b";
    pen.beginPath();
    pen.arc(across(x[marked]), up(y[marked]), 4, 0, 2 * Math.PI);
    pen.fill();
  }
  return { across, up, top, bottom, pen, width, height };
}
