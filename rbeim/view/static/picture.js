// The field: a curve in one dimension, and coloured cells with their bar in two and three.

import { drawArrows } from "./arrows.js";
import { drawAxes, drawTriad } from "./axes.js";
import { boundsOf, directions, makeCamera, makeView } from "./camera.js";
import { drawChart } from "./chart.js";
import { drawColourBar } from "./colours.js";
import { byId, format, prepare, widened } from "./common.js";
import { drawProbes } from "./probes.js";
import { makeRaster, paint, rasterise, valueAt } from "./raster.js";

const BEHIND = 4; // pixels under the surface, from which a probe counts as hidden

function curvePicture(canvas) {
  byId("legend").hidden = true;
  const draw = ({ mesh, values, range, cyclic, points, probes }) => {
    const chart = drawChart(canvas, { x: points, y: values, pairs: mesh.cells, range, cyclic, name: "x" });
    const valueOf = (x) => {
      for (let start = 0; start < mesh.cells.length; start += 2) {
        const [from, to] = mesh.cells.subarray(start, start + 2);
        const share = (x - points[from]) / (points[to] - points[from]);
        if (Math.abs(share - 0.5) <= 0.5 + 1e-6) return values[from] + share * (values[to] - values[from]);
      }
    };
    drawProbes(chart, probes.map(({ name, point: [x] }) => ({ name, x: chart.across(x), y: chart.up(valueOf(x)) })));
  };
  return { draw };
}

function stretchNotes({ stretch }) {
  return stretch.flatMap((factor, axis) => (factor > 1.005 ? [`${"xyz"[axis]} stretched × ${format(factor, 3)}`] : []));
}

function cellPicture(canvas, { dimension, bounds: unmoved }) {
  const [readout, hint] = [byId("readout"), `Drag to ${dimension === 3 ? "turn" : "shift"}, scroll to zoom`];
  let [raster, field, camera, bounds, outdated] = [null, null, null, unmoved, false];
  byId("plot").classList.add(dimension === 3 ? "solid" : "plane");

  // All that depends on the shape and the view, but not on the values.
  function arrange({ width, height, ratio }) {
    bounds = boundsOf(field.points, dimension, bounds);
    camera = makeCamera(bounds, view, width, height, field.stretched);
    rasterise(raster, camera.project(field.points, ratio), field.mesh, field.lines ? 0.9 * ratio : 0);
    drawAxes(prepare(byId("axes")), camera, { left: canvas.offsetLeft, top: canvas.offsetTop, width, height });
  }

  function marker({ name, point }, ratio) {
    const [x, y, near] = camera.project(point);
    const surface = raster.depth[Math.round(y * ratio) * raster.width + Math.round(x * ratio)];
    return { name, x, y, hidden: surface / ratio > near + BEHIND };
  }

  function draw(next) {
    if (next.deformation !== field?.deformation) bounds = unmoved;
    outdated ||= ["mesh", "points", "lines", "stretched"].some((key) => next[key] !== field?.[key]);
    field = next;
    const page = prepare(canvas);
    if (raster?.width !== canvas.width || raster?.height !== canvas.height) {
      raster = makeRaster(canvas.width, canvas.height);
      outdated = true;
    }
    if (outdated) arrange(page);
    outdated = false;
    const range = widened(field.range);
    page.pen.putImageData(paint(raster, field.values, range, field.cyclic), 0, 0);
    if (field.arrows) drawArrows(page.pen, field.arrows, camera);
    drawProbes(page, field.probes.map((probe) => marker(probe, page.ratio)));
    if (dimension === 3 && view.zoom > 1) drawTriad(page.pen, view, page.height);
    drawColourBar(byId("scale"), range, field);
    readout.textContent = hint;
    return stretchNotes(camera);
  }

  function moved() {
    if (!outdated) requestAnimationFrame(() => field && draw(field));
    outdated = true;
  }

  // The place is that of the material, without the deformation that is drawn.
  function read({ offsetX, offsetY }) {
    if (!raster) return;
    const ratio = canvas.width / canvas.clientWidth;
    const pixel = Math.floor(offsetY * ratio) * raster.width + Math.floor(offsetX * ratio);
    const coordinate = ([low, high], axis) => {
      const value = valueAt(raster, pixel, (node) => field.undeformed[dimension * node + axis]);
      return format(value, Math.min(15, 3 + Math.max(0, Math.floor(Math.log10((view.zoom * Math.abs(value)) / (high - low))))));
    };
    const value = () => format(valueAt(raster, pixel, (node) => field.values[node], field.cyclic), 4);
    readout.textContent = raster.light[pixel]
      ? `${value()}${field.unit ? ` ${field.unit}` : ""} at (${bounds.map(coordinate).join(", ")})`
      : hint;
  }

  const view = makeView(canvas, dimension, moved);
  canvas.addEventListener("pointermove", read);
  canvas.addEventListener("pointerleave", () => (readout.textContent = hint));
  return { draw, towardsViewer: () => directions(view, dimension)[2] };
}

// `draw` takes the { mesh, points, values, range, title, unit, cyclic, probes, arrows } of a field
// and the choices { lines, stretched, deformation }. It may return notes for the caption.
export function makePicture(whole) {
  return (whole.dimension === 1 ? curvePicture : cellPicture)(byId("picture"), whole);
}
