// The panel with one output along one parameter, in its error band. It has a request of its own,
// which no slider waits for, and its marker moves without a new drawing.

import { drawChart, rangeOf } from "./chart.js";
import { PARTS, add, byId, call, coalesced, extent, labelled, offerParts, phaseMargin, unpack } from "./common.js";

const QUICK_MILLISECONDS = 25; // a curve that takes longer waits until the sliders rest
const REST_MILLISECONDS = 150;
const ROOM_TO_OPEN = 640; // the height of a window in which the panel starts open
const NEAR_A_GAP = 4e-3; // of the range
const POLE = 10; // times the extent of the rest of the curve

function unpacked(reply) {
  const numbers = (text) => unpack(text, Float64Array);
  const real = numbers(reply.values.real ?? reply.values);
  const imag = reply.values.imag ? numbers(reply.values.imag) : new Float64Array(real.length);
  const [certified, failed] = [reply.certified, reply.failed].map((text) => unpack(text, Uint8Array));
  const [x, errors] = [reply.parameter_values, reply.errors].map(numbers);
  return { x, real, imag, errors, certified, failed, resolved: reply.resolved };
}

// Towards a resonance without damping the values grow without limit, and would flatten all others.
function withoutPoles({ x, failed }, y, xLog) {
  const places = xLog ? x.map(Math.log) : x;
  const [near, far] = [NEAR_A_GAP * (places.at(-1) - places[0]), y.slice()];
  for (const order of [[...x.keys()], [...x.keys()].reverse()]) {
    let gap = Infinity;
    for (const index of order) {
      if (failed[index]) gap = places[index];
      if (Math.abs(places[index] - gap) <= near) far[index] = NaN;
    }
  }
  const [all, rest] = [extent(y), extent(far)];
  return rest[1] > rest[0] && all[1] - all[0] > POLE * (rest[1] - rest[0]) ? far : y;
}

function noteOn({ certified, failed, resolved }) {
  const isProven = certified.every((flag, index) => flag || failed[index]);
  const kind = isProven ? "certified bound" : certified.includes(1) ? "partly certified" : "estimate";
  const notes = [!resolved && "peaks may be cut off", `band: ${kind}`, failed.includes(1) && "gaps: no solution"];
  return notes.filter(Boolean).join(" · ");
}

// Returns a function that takes the latest request, with its reply if it has one.
export function makeCurve(model, setParameter) {
  const element = (name) => byId(`curve-${name}`);
  const [open, output, part, parameter, log] = ["shown", "output", "part", "parameter", "log"].map(element);
  const [panel, frame, rule, dot, note] = ["panel", "frame", "rule", "dot", "note"].map(element);
  const canvas = byId("curve");
  panel.hidden = !model.outputs.length;
  if (panel.hidden) return () => {};
  let [current, wanted, curve, drawn, timer, milliseconds] = [null, null, null, null, null, 0];

  const tell = (text) => Object.assign(note, { textContent: text, title: text });
  const isComplex = () => model.complex_outputs.includes(model.outputs[output.selectedIndex]);
  const isLog = () => log.checked && !element("log-choice").hidden;
  const shownPart = () => (isComplex() ? part.value : "real");
  const height = (real, imag) => (isLog() ? Math.abs : Number)(PARTS[shownPart()].of(real, imag));

  function mark() {
    rule.hidden = dot.hidden = true;
    const value = current?.request.parameters[parameter.selectedIndex];
    if (!drawn || !(value >= curve.x[0] && value <= curve.x.at(-1))) return;
    const [left, { top, bottom }] = [`${drawn.across(value)}px`, drawn];
    Object.assign(rule.style, { left, top: `${top}px`, height: `${bottom - top}px` });
    rule.hidden = false;
    const values = current.reply?.outputs[model.outputs[output.selectedIndex]];
    const number = model.times ? values?.[current.request.step] : values;
    if (number === undefined || number === null) return;
    const row = drawn.up(height(number.real ?? number, number.imag ?? 0));
    Object.assign(dot.style, { left, top: `${row}px` });
    dot.hidden = !(row >= top - 2 && row <= bottom + 2);
  }

  function draw() {
    drawn = null;
    canvas.hidden = !curve;
    if (curve && open.checked) {
      const { x, real, imag, errors } = curve;
      const [cyclic, yLog] = [shownPart() === "phase", isLog()];
      const xLog = model.parameters[parameter.selectedIndex].scale === "log";
      const y = real.map((value, i) => height(value, imag[i]));
      const margins = cyclic ? errors.map((error, i) => phaseMargin(Math.hypot(real[i], imag[i]), error)) : errors;
      const floor = yLog || shownPart() === "modulus" ? 0 : -Infinity;
      const lower = y.map((value, i) => Math.max(floor, value - margins[i]));
      const band = { lower, upper: y.map((value, i) => value + margins[i]) };
      const fitted = withoutPoles(curve, y, xLog);
      const kept = (values) => values.filter((_, i) => !Number.isNaN(fitted[i]));
      const range = cyclic ? [-Math.PI, Math.PI] : rangeOf(fitted, { lower: kept(lower), upper: kept(band.upper) }, yLog);
      const pairs = Int32Array.from({ length: 2 * x.length - 2 }, (_, i) => (i + 1) >> 1);
      drawn = { y, ...drawChart(canvas, { x, y, pairs, range, band, cyclic, xLog, yLog, name: "" }) };
    }
    mark();
  }

  const load = coalesced(async () => {
    const [asked, start] = [wanted, performance.now()];
    const request = JSON.parse(asked);
    const found = await call("curve", request).then(unpacked, (error) => error);
    // A curve for other values is better than none while a slider moves, but not another curve.
    const latest = JSON.parse(wanted);
    if (request.output !== latest.output || request.parameter !== latest.parameter) return;
    curve = found instanceof Error ? null : found;
    tell(curve ? noteOn(curve) : found.message);
    draw();
    milliseconds = performance.now() - start;
    frame.classList.toggle("waiting", asked !== wanted);
    panel.dataset.shown = asked;
  });

  function follow() {
    mark();
    if (!current || !open.checked) return;
    const along = model.parameters[parameter.selectedIndex];
    // The curve is the same wherever its own slider stands.
    const parameters = current.request.parameters.map((value, i) => (i === parameter.selectedIndex ? along.low : value));
    const request = { output: model.outputs[output.selectedIndex], parameter: along.name, parameters };
    const text = JSON.stringify({ ...request, step: current.request.step });
    if (text === wanted) return;
    wanted = text;
    frame.classList.add("waiting");
    clearTimeout(timer);
    timer = setTimeout(load, curve && milliseconds > QUICK_MILLISECONDS ? REST_MILLISECONDS : 0);
  }

  function arrange() {
    panel.classList.toggle("closed", !open.checked);
    part.hidden = !isComplex();
    element("log-choice").hidden = shownPart() === "phase";
    draw();
    follow();
  }

  // A slider's notches are too coarse for a narrow peak, so a click goes to the nearest point.
  function jump({ offsetX, offsetY }) {
    if (!drawn) return;
    const distances = curve.x.map((x, i) => Math.hypot(drawn.across(x) - offsetX, drawn.up(drawn.y[i]) - offsetY));
    const nearest = distances.indexOf(extent(distances)[0]);
    if (nearest >= 0) setParameter(parameter.selectedIndex, curve.x[nearest]);
  }

  model.outputs.forEach((name, i) => add(output, "option", { textContent: labelled(name, model.output_units[i]) }));
  model.parameters.forEach(({ name }, i) => add(parameter, "option", { textContent: labelled(name, model.parameter_units[i]) }));
  parameter.selectedIndex = Math.max(0, model.parameters.findIndex(({ name }) => name === model.important?.[0]));
  offerParts(part);
  open.checked = innerHeight >= ROOM_TO_OPEN;
  for (const choice of [output, parameter]) choice.addEventListener("change", () => (curve = null));
  for (const choice of [open, output, part, parameter, log]) choice.addEventListener("change", arrange);
  canvas.addEventListener("click", jump);
  new ResizeObserver(draw).observe(frame);
  arrange();
  return (request, reply) => {
    current = request && { request, reply };
    follow();
  };
}
