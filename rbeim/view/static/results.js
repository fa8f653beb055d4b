// The error and the outputs, with a curve in its error band for each output of a time-dependent model.

import { drawChart, rangeOf } from "./chart.js";
import { PARTS, add, byId, format, labelled, phaseMargin } from "./common.js";

// A bound that is rounded down is no bound.
export function upwards(bound, digits, beside) {
  const text = format(bound, digits, beside);
  if (bound === null || Number(text) >= bound) return text;
  return format(Number(text) + 10 ** (Math.floor(Math.log10(bound)) + 1 - digits), digits, beside);
}

// A number with the digits that its error leaves it, and a margin that also covers those not shown.
function showNumber(value, margin, number, error) {
  const needed = Math.ceil(Math.log10(Math.abs(number) / error)) + 2;
  value.textContent = format(number, Math.max(3, Math.min(10, needed || 0)));
  value.title = number; // every digit
  const lost = Math.abs(Number(value.textContent) - number);
  margin.textContent = error === null || number === null ? "" : `± ${upwards(error + lost, 2, Math.abs(number) >= 1 ? number : 0)}`;
}

function complexOutput(name, unit) {
  const block = add(byId("outputs"), "div", { className: "output" });
  add(block, "div", { className: "name", textContent: labelled(name, unit) });
  const table = add(block, "div", { className: "parts" });
  const rows = Object.entries(PARTS).map(([part, { title, of }]) => {
    add(table, "span", { textContent: labelled(title, part === "phase" && "rad") });
    const [value, margin] = ["value", "margin"].map((className) => add(table, "span", { className }));
    return { part, of, value, margin };
  });
  return (reply) => {
    const [{ real, imag }, error] = [reply.outputs[name], reply.output_errors[name]];
    for (const { part, of, value, margin } of rows) {
      const number = real === null || imag === null ? null : of(real, imag);
      const isAngle = part === "phase" && error !== null;
      showNumber(value, margin, number, isAngle ? phaseMargin(Math.hypot(real, imag), error) : error);
    }
  };
}

function output(name, unit, times) {
  const block = add(byId("outputs"), "div", { className: "output" });
  add(block, "div", { className: "name", textContent: labelled(name, unit) });
  const pair = add(block, "div", { className: "pair" });
  const value = add(pair, "span", { className: "value" });
  const margin = add(pair, "span", { className: "margin" });
  const canvas = times && add(add(block, "div", { className: "frame" }), "canvas");
  const pairs = times?.flatMap((_, step) => (step ? [step - 1, step] : []));
  return (reply, step) => {
    const [values, errors] = [reply.outputs[name], reply.output_errors[name]];
    const [number, error] = times ? [values[step], errors[step]] : [values, errors];
    showNumber(value, margin, number, error);
    if (!times) return;
    const [lower, upper] = [-1, 1].map((sign) => values.map((each, i) => (each ?? NaN) + sign * errors[i]));
    const band = { lower, upper };
    drawChart(canvas, { x: times, y: values, pairs, band, range: rangeOf(values, band), marked: step, name: "t" });
  };
}

// Returns a function that shows a reply at a time step.
export function makeResults(model) {
  const outputs = model.outputs.map((name, i) =>
    (model.complex_outputs.includes(name) ? complexOutput : output)(name, model.output_units[i], model.times),
  );
  byId("outputs-heading").hidden = !outputs.length;
  byId("norm").textContent = `In ${model.norm}${model.times ? ", over all time steps" : ""}, against the full solve.`;
  const fields = (model.fields.length > 1 ? model.fields : []).map((name) => {
    const pair = add(byId("field-errors"), "div", { className: "pair" });
    add(pair, "span", { textContent: `relative, in ${name}` });
    const figure = add(pair, "span");
    return (reply) => (figure.textContent = upwards(reply.relative_field_errors[name], 3));
  });
  return (reply, step) => {
    byId("error").textContent = upwards(reply.error, 3);
    byId("relative").textContent = upwards(reply.relative_error, 3);
    byId("certified").textContent = reply.certified ? "certified bound" : "estimate";
    byId("certified").classList.toggle("yes", reply.certified);
    if (model.times) byId("time").textContent = `t = ${format(model.times[step], 6)}`;
    for (const show of [...fields, ...outputs]) show(reply, step);
  };
}
