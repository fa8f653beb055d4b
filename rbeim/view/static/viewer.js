// Ties the controls to the solver and the picture.

import { boundsOf } from "./camera.js";
import { PARTS, add, byId, call, coalesced, exact, extent, fitBox, labelled, offerParts, unpack } from "./common.js";
import { makeControls } from "./controls.js";
import { makeCurve } from "./curve.js";
import { makeOptions } from "./options.js";
import { makePicture } from "./picture.js";
import { makeResults, upwards } from "./results.js";
import { savePicture } from "./saving.js";
import { watchFile } from "./watching.js";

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

// The arrays of a reply that say where something lies.
function places(reply = {}) {
  const keys = ["points", "displacement", "vectors", "probes"].filter((key) => typeof reply[key] === "string");
  return Object.fromEntries(keys.map((key) => [key, unpack(reply[key], Float64Array)]));
}

async function meshFor(cut) {
  const reply = await call("mesh", cut && { cut });
  const [cells, edges] = [unpack(reply.cells, Int32Array), unpack(reply.edges, Uint8Array)];
  return { ...reply, ...places(reply), cells, edges, cut: JSON.stringify(cut) };
}

// While only the time changes the scale never shrinks, so that growth and decay can be seen.
function fieldOf(model, mesh, request, reply, before) {
  const values = unpack(reply.field, Float64Array);
  const sameRun = model.times && String(request.parameters) === String(before?.request.parameters);
  const sameField = request.field === before?.request.field && request.part === before?.request.part;
  const kept = sameField && (byId("keep").checked || sameRun);
  const cyclic = request.part === "phase";
  const range = cyclic ? [-Math.PI, Math.PI] : extent(values, kept ? before.field.range : undefined);
  const unit = cyclic ? "rad" : model.component_units[model.components.indexOf(request.field)];
  const title = labelled(request.part ? `${request.field}, ${PARTS[request.part].title}` : request.field, unit);
  const arrows = reply.arrows && { ...reply.arrows, ...places(reply.arrows) };
  const probes = reply.probes && places(reply.probes);
  return { mesh, points: mesh.points, ...places(reply), values, range, cyclic, title, unit, arrows, probes };
}

// What a saved picture must say to be understood without the page.
function phrasesOf(model, { request, reply, field }) {
  const values = model.parameters.map(({ name }, i) =>
    `${name} = ${exact(request.parameters[i])} ${model.parameter_units[i] ?? ""}`.trim(),
  );
  const error = `relative error ${upwards(reply.relative_error, 3)} in ${model.norm} (${byId("certified").textContent})`;
  return [model.name, field.title, ...values, byId("time").textContent, byId("caption").textContent, error].filter(Boolean);
}

async function start() {
  const model = await call("model");
  describe(model);
  watchFile(model.name);
  let [whole, mesh, picture, refusal, shown] = [null, null, null, "", null];
  try {
    mesh = whole = await meshFor();
    whole.bounds = boundsOf(whole.points, whole.dimension);
    picture = makePicture(whole);
  } catch (error) {
    refusal = error.message;
  }

  function show() {
    if (shown?.field) {
      const placed = options.place(shown.field, shown.request);
      const notes = [...placed.notes, ...(picture.draw(placed) ?? [])];
      byId("caption").textContent = notes.filter(Boolean).join(" · ");
    }
    if (shown) showResults(shown.reply, shown.request.step);
  }

  const update = coalesced(async () => {
    let request;
    try {
      request = { parameters: controls.read() };
      if (model.times) request.step = byId("step").valueAsNumber;
      if (picture) {
        Object.assign(request, { field: byId("component").value, part: readPart() }, options.request());
        if (JSON.stringify(request.cut) !== mesh.cut) mesh = request.cut ? await meshFor(request.cut) : whole;
      }
      const reply = await call("solve", request);
      shown = { request, reply, field: picture && fieldOf(model, mesh, request, reply, shown) };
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
    byId("save").disabled = document.body.classList.contains("stale");
  });

  const controls = makeControls(model, update);
  const options = picture && makeOptions(model, whole, picture, update, show);
  const readPart = makePartChoice(model, update);
  const showCurve = makeCurve(model, controls.set);
  const showResults = makeResults(model);
  if (model.times) makeTimeline(model.times, update);
  document.addEventListener("input", ({ target }) => target.type === "number" && fitBox(target));
  byId("save").addEventListener("click", () => savePicture(model.name, phrasesOf(model, shown), show));
  new ResizeObserver(show).observe(byId("plot"));
  await update();
}

start().catch((error) => tell(error.message));
