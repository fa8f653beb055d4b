// The choices of how the field is drawn: arrows, a deformed shape, a cut, lines and stretching.

import { sidesOf } from "./camera.js";
import { add, byId, exact, format, longest, showExactly } from "./common.js";

const FEW_EDGES = 10000; // more lines would only merge into grey
const THIN = 25; // a plane domain that is this much longer than wide starts stretched
const VISIBLE = 0.1; // the largest displacement at a chosen scale, as a share of the mesh's diagonal
const CUT_NOTCHES = 200;

function offer(select, names) {
  add(select, "option", { value: "", textContent: "none" });
  for (const value of names) add(select, "option", { value, textContent: value });
}

// A round factor that makes the displacement plain to see; 1 if it is so already.
function fittingScale(share) {
  if (share > VISIBLE / 2 && share <= 1) return 1;
  const power = 10 ** Math.floor(Math.log10(VISIBLE / share));
  return Number(format(power * ([5, 2].find((each) => each * power <= VISIBLE / share) ?? 1), 1));
}

// Returns a function that gives the scale for a displacement. Once chosen it stays, so that a
// larger load is seen to bend more.
function makeDeformation(model, { dimension, bounds }, changed, redraw) {
  const [select, box] = [byId("displacement"), byId("deformation")];
  const arrange = () => {
    [box.value, byId("deformation-choice").hidden] = ["", !select.value];
  };
  offer(select, model.vectors);
  select.value = model.vectors.find((name) => name.toLowerCase() === "displacement") ?? "";
  byId("displacement-choice").hidden = !model.vectors.length;
  arrange();
  select.addEventListener("change", () => changed(arrange()));
  for (const event of ["input", "blur"]) box.addEventListener(event, redraw);
  return (displacement) => {
    if (Number.isFinite(box.valueAsNumber)) return box.valueAsNumber;
    const share = longest(displacement, dimension) / Math.hypot(...sidesOf(bounds));
    if (!(share > 0 && share < Infinity)) return 1;
    if (document.activeElement !== box) showExactly(box, fittingScale(share));
    return fittingScale(share);
  };
}

// Returns a function that reads the cut, as the server takes it.
function makeCut({ dimension, bounds }, picture, changed) {
  const [select, slider, box] = ["cut", "cut-slider", "cut-at"].map(byId);
  const range = () => bounds[select.selectedIndex - 1];
  let keepsAbove = false;
  const slide = () => {
    const [low, high] = range();
    const unit = 10 ** Math.floor(Math.log10((high - low) / CUT_NOTCHES));
    const at = low + ((high - low) * slider.valueAsNumber) / CUT_NOTCHES;
    showExactly(box, Number((Math.round(at / unit) * unit).toPrecision(15)));
  };
  offer(select, [..."xyz"]);
  byId("cut-choice").hidden = dimension < 3;
  slider.max = CUT_NOTCHES;
  select.addEventListener("change", () => {
    byId("cut-place").hidden = byId("flip").hidden = !select.value;
    if (select.value) {
      keepsAbove = picture.towardsViewer()[select.selectedIndex - 1] < 0; // so the section is in sight
      slider.value = CUT_NOTCHES / 2;
      slide();
    }
    changed();
  });
  slider.addEventListener("input", () => changed(slide()));
  box.addEventListener("input", () => {
    const [low, high] = range();
    slider.value = (CUT_NOTCHES * (box.valueAsNumber - low)) / (high - low);
    changed();
  });
  byId("flip").addEventListener("click", () => changed((keepsAbove = !keepsAbove)));
  return () => {
    if (!select.value) return undefined;
    if (Number.isNaN(box.valueAsNumber)) throw new Error("the place of the cut needs a number");
    return { axis: select.value, at: box.valueAsNumber, keep: keepsAbove ? "above" : "below" };
  };
}

// `changed` asks the server anew, and `redraw` draws its last reply again.
export function makeOptions(model, whole, picture, changed, redraw) {
  const [arrows, lines, stretch, probes] = ["arrows", "lines", "stretch", "probes"].map(byId);
  const [scaleFor, readCut] = [makeDeformation(model, whole, changed, redraw), makeCut(whole, picture, changed)];
  const sides = sidesOf(whole.bounds);
  offer(arrows, model.vectors);
  if (model.multipliers.length && !byId("displacement").value) arrows.selectedIndex = Math.min(1, model.vectors.length);
  const edges = whole.edges.reduce((sum, bits) => sum + bits.toString(2).replaceAll("0", "").length, 0);
  lines.checked = edges <= FEW_EDGES && !arrows.value;
  stretch.checked = whole.dimension === 2 && Math.max(...sides) > THIN * Math.min(...sides);
  byId("view").hidden = false;
  byId("arrows-choice").hidden = !model.vectors.length;
  byId("lines-choice").hidden = byId("stretch-choice").hidden = whole.dimension === 1;
  byId("probes-choice").hidden = !model.probes.length;
  for (const each of [arrows, stretch, byId("keep")]) each.addEventListener("change", changed);
  for (const each of [lines, probes]) each.addEventListener("change", redraw);

  const request = () => ({
    arrows: arrows.value || undefined,
    displacement: byId("displacement").value || undefined,
    cut: readCut(),
    stretched: stretch.checked || undefined,
  });

  // Adds the places at which a field and its arrows and probes are drawn, and notes that say so.
  function place(field, { cut, displacement, stretched }) {
    const scale = displacement ? scaleFor(field.displacement) : 0;
    const shifted = ({ points, displacement }) => (scale ? points.map((x, i) => x + scale * displacement[i]) : points);
    const [marks, { dimension }] = [field.probes && shifted(field.probes), whole];
    const remains = (index) => {
      const at = cut && whole.probes[dimension * index + "xyz".indexOf(cut.axis)];
      return !cut || (cut.keep === "above" ? cut.at - at : at - cut.at) <= 1e-6 * Math.min(...sides);
    };
    const marked = model.probes.map((name, i) => ({ name, point: marks.subarray(dimension * i, dimension * (i + 1)) }));
    return {
      ...field,
      undeformed: field.points,
      points: shifted(field),
      arrows: field.arrows && { ...field.arrows, points: shifted(field.arrows), onCut: cut?.axis },
      probes: marked.filter((_, index) => probes.checked && remains(index)),
      lines: lines.checked,
      stretched,
      deformation: `${scale} ${displacement}`,
      notes: [displacement && `deformed × ${exact(scale)}`, cut && `cut at ${cut.axis} = ${exact(cut.at)}`],
    };
  }

  return { request, place };
}
