// The field: a curve in one dimension, and coloured cells with their bar in two and three.

import { drawArrows } from "./arrows.js";
import { axesOf, boundsOf, directions, makeView, project } from "./camera.js";
import { drawChart } from "./chart.js";
import { drawColourBar } from "./colours.js";
import { byId, format, labelled, prepare, widened } from "./common.js";
import { makeRaster, paint, rasterise, valueAt } from "./raster.js";

const FEW_CELLS = 3000;

function drawAxes(pen, view, height) {
  const [right, down] = directions(view, 3);
  const [x, y] = [40, height - 40];
  Object.assign(pen, { strokeStyle: "#5b6877", textAlign: "center" });
  pen.beginPath();
  [..."xyz"].forEach((name, axis) => {
    pen.moveTo(x, y);
    pen.lineTo(x + 24 * right[axis], y + 24 * down[axis]);
    pen.fillText(name, x + 33 * right[axis], y + 33 * down[axis]);
  });
  pen.stroke();
}

function curvePicture(canvas, mesh) {
  byId("legend").hidden = byId("lines-choice").hidden = true;
  return ({ values, range, cyclic, points = mesh.points }) =>
    drawChart(canvas, { x: points, y: values, pairs: mesh.cells, range, cyclic, name: "x" });
}

function cellPicture(canvas, mesh) {
  const [lines, readout] = [byId("lines"), byId("readout")];
  let axes = axesOf(mesh);
  let bounds = boundsOf(axes);
  const hint = `Drag to ${mesh.dimension === 3 ? "turn" : "shift"}, scroll to zoom`;
  let [raster, field, outdated] = [null, null, false];

  function draw(next) {
    field = next;
    if (field.points && field.points !== mesh.points) {
      mesh.points = field.points;
      axes = axesOf(mesh);
      bounds = boundsOf(axes, bounds);
      outdated = true;
    }
    const { pen, height, ratio } = prepare(canvas);
    if (raster?.width !== canvas.width || raster?.height !== canvas.height) {
      raster = makeRaster(canvas.width, canvas.height);
      outdated = true;
    }
    if (outdated) {
      const screen = project(mesh, bounds, view, canvas.width, canvas.height, ratio);
      rasterise(raster, screen, mesh, lines.checked ? 0.9 * ratio : 0);
      outdated = false;
    }
    const range = widened(field.range);
    pen.putImageData(paint(raster, field.values, range, field.cyclic), 0, 0);
    if (field.arrows) {
      const onScreen = (points) =>
        project({ ...mesh, points }, bounds, view, canvas.width, canvas.height, ratio).map((x) => x / ratio);
      drawArrows(pen, field.arrows, mesh.dimension, onScreen);
    }
    if (mesh.dimension === 3) drawAxes(pen, view, height);
    drawColourBar(byId("scale"), range, field);
    readout.textContent = hint;
  }

  function moved() {
    if (!outdated) requestAnimationFrame(() => field && draw(field));
    outdated = true;
  }

  function read({ offsetX, offsetY }) {
    if (!raster) return;
    const ratio = canvas.width / canvas.clientWidth;
    const pixel = Math.floor(offsetY * ratio) * raster.width + Math.floor(offsetX * ratio);
    const at = (values, digits, cyclic) => format(valueAt(raster, pixel, values, cyclic), digits);
    const name = labelled(field.part ? `${field.name}, ${field.part}` : field.name, field.unit);
    readout.textContent = raster.light[pixel]
      ? `${name} = ${at(field.values, 4, field.cyclic)} at (${axes.map((axis) => at(axis, 3)).join(", ")})`
      : hint;
  }

  const view = makeView(canvas, mesh.dimension, moved);
  lines.checked = mesh.cells.length / mesh.corners <= FEW_CELLS;
  lines.addEventListener("change", moved);
  canvas.addEventListener("pointermove", read);
  canvas.addEventListener("pointerleave", () => (readout.textContent = hint));
  return draw;
}

// Returns a function that draws { values, range, name, unit }, with arrows if asked for, points
// if the mesh moves, and the part of a complex field, which is cyclic if it is the phase.
export function makePicture(mesh) {
  return (mesh.dimension === 1 ? curvePicture : cellPicture)(byId("picture"), mesh);
}
