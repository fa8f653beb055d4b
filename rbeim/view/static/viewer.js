// Ties the controls to the solver and the picture.

import { PARTS, add, byId, call, coalesced, extent, labelled, offerParts, unpack } from "./common.js";
import { makeControls } from "./controls.js";
import { makeCurve } from "./curve.js";
import { makePicture } from "./picture.js";
import { makeResults } from "./results.js";

const PLAY_SECONDS = 5;

function tell(text) {
  Object.assign(byId("message"), { textContent: text, hidden: !text });
}

function describe(model) {
  const count = (number) => number.toLocaleString("en");
  document.title = `${model.name} · rbeim`;
  byId("name").textContent = model.name;
  byId("summary").textContent =
    `${model.cells > 1 ? `${count(model.cells)} cells of up to ` : ""}` +
    `${count(model.size)} basis function${model.size === 1 ? "" : "s"} for ${count(model.dofs)} dofs` +
    `${model.converged ? "" : " · the build did NOT reach its tolerance"}`;
  model.components.forEach((value, index) => {
    const textContent = labelled(value, model.component_units[index]);
    add(byId("component"), "option", { value, textContent });
  });
  byId("component-choice").hidden = model.components.length < 2 && !model.component_units[0];
  add(byId("arrows"), "option", { value: "", textContent: "none" });
  for (const value of model.vectors) add(byId("arrows"), "option", { value, textContent: value });
  if (model.multipliers.length) byId("arrows").selectedIndex = Math.min(1, model.vectors.length);
  byId("arrows-choice").hidden = !model.vectors.length;
  byId("options").hidden = !model.components.length;
}

// Returns a function that reads the chosen part, or nothing for a real component.
function makePartChoice(model, changed) {
  const [component, part] = [byId("component"), byId("part")];
  const isComplex = () => model.complex_components.includes(component.value);
  const lacksPhase = () => part.value === "phase" && model.magnitudes.includes(component.value);
  offerParts(part);
  byId("part-choice").hidden = !isComplex();
  component.addEventListener("change", () => {
    if (lacksPhase()) part.value = "modulus";
    byId("part-choice").hidden = !isComplex();
    changed();
  });
  part.addEventListener("change", () => {
    if (lacksPhase()) component.selectedIndex++; // the first entry follows its magnitude
    changed();
  });
  return () => (isComplex() ? part.value : undefined);
}

function makeTimeline(times, changed) {
  const [slider, button, last] = [byId("step"), byId("play"), times.length - 1];
  let frame = null;
  const stop = () => {
    cancelAnimationFrame(frame);
    [frame, button.textContent] = [null, "Play"];
  };
  const play = () => {
    const [first, start] = [slider.valueAsNumber % last, performance.now()];
    const advance = () => {
      const passed = (performance.now() - start) / 1000 / PLAY_SECONDS;
      const step = Math.min(last, first + Math.floor(passed * last));
      if (step !== slider.valueAsNumber) {
        slider.value = step;
        changed();
      }
      if (step < last) frame = requestAnimationFrame(advance);
      else stop();
    };
    button.textContent = "Pause";
    advance();
  };
  byId("timeline").hidden = false;
  Object.assign(slider, { max: last, value: last });
  slider.addEventListener("input", () => {
    stop();
    changed();
  });
  button.addEventListener("click", () => (frame === null ? play() : stop()));
}

async function start() {
  const model = await call("model");
  describe(model);
  let [drawField, refusal, shown] = [null, "", null];
  try {
    const mesh = await call("mesh");
    const [points, cells] = [unpack(mesh.points, Float64Array), unpack(mesh.cells, Int32Array)];
    drawField = makePicture({ ...mesh, points, cells });
  } catch (error) {
    refusal = error.message;
  }

  function show() {
    if (shown?.field) drawField(shown.field);
    if (shown) showResults(shown.reply, shown.request.step);
  }

  // While only the time changes the scale never shrinks, so that growth and decay can be seen.
  function fieldOf(request, reply) {
    const values = unpack(reply.field, Float64Array);
    const sameRun = model.times && String(request.parameters) === String(shown?.request.parameters);
    const sameField = request.field === shown?.request.field && request.part === shown?.request.part;
    const kept = sameField && (byId("keep").checked || sameRun);
    const cyclic = request.part === "phase";
    const range = cyclic ? [-Math.PI, Math.PI] : extent(values, kept ? shown.field.range : undefined);
    const unit = cyclic ? "rad" : model.component_units[model.components.indexOf(request.field)];
    const points = reply.points && unpack(reply.points, Float64Array);
    const arrows = reply.arrows && {
      points: unpack(reply.arrows.points, Float64Array),
      vectors: unpack(reply.arrows.vectors, Float64Array),
      spacing: reply.arrows.spacing,
    };
    return { values, range, cyclic, name: request.field, part: PARTS[request.part]?.title, unit, points, arrows };
  }

  const update = coalesced(async () => {
    let request;
    try {
      request = { parameters: controls.read() };
      if (drawField) request.field = byId("component").value;
      if (drawField) request.part = readPart();
      if (drawField && byId("arrows").value) request.arrows = byId("arrows").value;
      if (model.times) request.step = byId("step").valueAsNumber;
      const reply = await call("solve", request);
      shown = { request, reply, field: drawField && fieldOf(request, reply) };
      show();
      showCurve(request, reply);
      tell(refusal);
      document.body.classList.remove("stale");
      document.body.dataset.shown = JSON.stringify(request);
    } catch (error) {
      tell(error.message);
      document.body.classList.add("stale");
      showCurve(request);
    }
  });

  const controls = makeControls(model, update);
  const readPart = makePartChoice(model, update);
  const showCurve = makeCurve(model, controls.set);
  const showResults = makeResults(model);
  if (model.times) makeTimeline(model.times, update);
  byId("arrows").addEventListener("change", update);
  byId("keep").addEventListener("change", update);
  new ResizeObserver(show).observe(byId("stage"));
  await update();
}

start().catch((error) => tell(error.message));
