// A slider and a number box for each parameter. The box holds the value that is solved for.

import { add, byId, exact, format, labelled, showExactly } from "./common.js";

const NOTCHES = 1000;
const MANY = 8;

function valueAt({ low, high, scale }, notch) {
  if (notch <= 0) return low;
  if (notch >= NOTCHES) return high;
  const at = (share) => (scale === "log" ? low * (high / low) ** share : low + (high - low) * share);
  // Keep only the digits that tell one notch from the next.
  const value = at(notch / NOTCHES);
  const unit = 10 ** Math.floor(Math.log10(at((notch + 1) / NOTCHES) - value));
  const rounded = unit ? Number((Math.round(value / unit) * unit).toPrecision(15)) : value;
  return Math.min(high, Math.max(low, rounded));
}

function notchOf({ low, high, scale }, value) {
  const inside = Math.min(high, Math.max(low, value));
  if (scale === "log") return (NOTCHES * Math.log(inside / low)) / Math.log(high / low);
  return (NOTCHES * (inside - low)) / (high - low);
}

function control(parameter, unit, changed) {
  const { name, low, high, scale, reference } = parameter;
  const row = add(byId("parameters"), "div", { className: "parameter" });
  row.title = `${name}: ${exact(low)} to ${exact(high)}${scale === "log" ? ", log scale" : ""}`;
  add(row, "span", { className: "name", textContent: labelled(name, unit) });
  const box = add(row, "input", { type: "number", step: "any", ariaLabel: name });
  const slider = add(row, "input", { type: "range", min: 0, max: NOTCHES, ariaLabel: name });
  const ends = add(row, "div", { className: "ends" });
  for (const textContent of [format(low, 8), scale === "log" ? "log" : "", format(high, 8)]) {
    add(ends, "span", { textContent });
  }
  const mark = () => {
    box.ariaInvalid = String(!(box.valueAsNumber >= low && box.valueAsNumber <= high));
    slider.ariaValueText = box.value;
  };
  const follow = () => {
    if (!Number.isNaN(box.valueAsNumber)) slider.value = notchOf(parameter, box.valueAsNumber);
    mark();
  };
  const reset = () => {
    const short = Number(reference.toPrecision(4));
    const near = Math.abs(notchOf(parameter, short) - notchOf(parameter, reference)) < 0.5;
    showExactly(box, near && short >= low && short <= high ? short : reference);
    follow();
  };
  slider.addEventListener("input", () => {
    showExactly(box, valueAt(parameter, slider.valueAsNumber));
    mark();
    changed();
  });
  box.addEventListener("input", () => {
    follow();
    changed();
  });
  const set = (value) => {
    showExactly(box, value);
    follow();
    changed();
  };
  reset();
  return { name, row, box, reset, set };
}

// Returns functions that read the values in the model's order, and set one by its index.
export function makeControls(model, changed) {
  const controls = model.parameters.map((each, i) => control(each, model.parameter_units[i], changed));
  if (model.important) {
    const first = model.important.map((name) => controls.find((each) => each.name === name));
    for (const each of controls) each.row.classList.toggle("minor", !first.includes(each));
    byId("parameters").prepend(...first.map((each) => each.row));
  }
  byId("parameters").classList.toggle("compact", controls.length > MANY);
  byId("filter").hidden = controls.length <= MANY;
  byId("filter").addEventListener("input", ({ target }) => {
    const wanted = target.value.trim().toLowerCase();
    for (const { name, row } of controls) row.hidden = !name.toLowerCase().includes(wanted);
  });
  byId("reset").addEventListener("click", () => {
    for (const { reset } of controls) reset();
    changed();
  });
  const read = () =>
    controls.map(({ name, box }) => {
      if (Number.isNaN(box.valueAsNumber)) throw new Error(`parameter '${name}' needs a number`);
      return box.valueAsNumber;
    });
  return { read, set: (index, value) => controls[index].set(value) };
}
