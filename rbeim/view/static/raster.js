// Finds, once for each view, the three nodes and the weights behind every pixel. A new field
// then costs one pass over the pixels, whatever the size of the mesh, and needs no graphics card.

import { CYCLIC_PALETTE, PALETTE, lineColour } from "./colours.js";

const [LINES, CYCLIC_LINES] = [PALETTE, CYCLIC_PALETTE].map((palette) => palette.map(lineColour));

export function makeRaster(width, height) {
  const count = width * height;
  return {
    width,
    height,
    nodes: new Int32Array(3 * count),
    weights: new Float32Array(2 * count),
    depth: new Float32Array(count),
    light: new Uint8Array(count), // 0 where there is no cell
    ink: new Uint8Array(count), // how much of the pixel a line covers
    image: new ImageData(width, height),
  };
}

const length = (x, y, z = 0) => Math.sqrt(x * x + y * y + z * z);

// The bits 1, 2 and 4 of `lines` ask for a line along ab, bc and ca.
function fillTriangle(raster, screen, a, b, c, lineWidth, lines) {
  const { width, height, nodes, weights, depth, light, ink } = raster;
  const x = screen[3 * a], y = screen[3 * a + 1], z = screen[3 * a + 2];
  const bx = screen[3 * b] - x, by = screen[3 * b + 1] - y, bz = screen[3 * b + 2] - z;
  const cx = screen[3 * c] - x, cy = screen[3 * c + 1] - y, cz = screen[3 * c + 2] - z;
  const area = bx * cy - by * cx;
  if (!area) return;
  const nx = by * cz - bz * cy, ny = bz * cx - bx * cz;
  // A face that looks at the viewer has its true colour. Others are darker, more so on one side.
  const norm = length(nx, ny, area) * Math.sign(area);
  const shade = 255 * Math.min(1, 0.66 + (0.34 * area - 0.08 * nx - 0.16 * ny) / norm);
  const size = Math.abs(area), perArea = 1 / area;
  // A pixel's distance from a side is a weight times a height. A side without a line is far off.
  const heightA = size / length(bx - cx, by - cy), farA = lines & 2 ? 0 : Infinity;
  const heightB = size / length(cx, cy), farB = lines & 4 ? 0 : Infinity;
  const heightC = size / length(bx, by), farC = lines & 1 ? 0 : Infinity;
  const left = Math.max(0, Math.ceil(x + Math.min(0, bx, cx)));
  const right = Math.min(width - 1, Math.floor(x + Math.max(0, bx, cx)));
  const top = Math.max(0, Math.ceil(y + Math.min(0, by, cy)));
  const bottom = Math.min(height - 1, Math.floor(y + Math.max(0, by, cy)));
  for (let row = top; row <= bottom; row++) {
    for (let column = left, entered = false; column <= right; column++) {
      const onB = ((column - x) * cy - (row - y) * cx) * perArea;
      const onC = ((row - y) * bx - (column - x) * by) * perArea;
      const onA = 1 - onB - onC;
      if (onA < -1e-7 || onB < -1e-7 || onC < -1e-7) {
        if (entered) break;
        continue;
      }
      entered = true;
      const pixel = row * width + column;
      const near = z + onB * bz + onC * cz;
      if (near < depth[pixel]) continue;
      depth[pixel] = near;
      nodes[3 * pixel] = a;
      nodes[3 * pixel + 1] = b;
      nodes[3 * pixel + 2] = c;
      weights[2 * pixel] = onB;
      weights[2 * pixel + 1] = onC;
      light[pixel] = shade;
      const gap = lines ? Math.min(onA * heightA + farA, onB * heightB + farB, onC * heightC + farC) : Infinity;
      ink[pixel] = gap < lineWidth ? 255 * (1 - Math.abs(gap) / lineWidth) : 0;
    }
  }
}

// `screen` holds each node's column, row and nearness, all in pixels.
export function rasterise(raster, screen, { cells, corners, edges }, lineWidth) {
  raster.depth.fill(-Infinity);
  raster.light.fill(0);
  for (let start = 0; start < cells.length; start += corners) {
    const a = cells[start], b = cells[start + 1], c = cells[start + 2];
    const d = cells[start + corners - 1];
    const sides = lineWidth ? edges[start / corners] : 0;
    const closing = (sides >> (corners - 1)) << 2; // the side from the last corner back to the first
    fillTriangle(raster, screen, a, b, c, lineWidth, (sides & 3) | (d === c ? closing : 0));
    if (d !== c) fillTriangle(raster, screen, a, c, d, lineWidth, ((sides >> 1) & 2) | closing);
  }
}

// From one node to the next, a phase goes the short way round its `period`.
const shortest = (step, period) => step - period * Math.round(step / period);

// `atNode` gives the value at a node.
export function valueAt({ nodes, weights }, pixel, atNode, cyclic = false) {
  const turned = cyclic ? (angle) => shortest(angle, 2 * Math.PI) : (value) => value;
  const [first, second, third] = [0, 1, 2].map((corner) => atNode(nodes[3 * pixel + corner]));
  return turned(first + weights[2 * pixel] * turned(second - first) + weights[2 * pixel + 1] * turned(third - first));
}

// Red and blue lie two bytes apart, so one product scales both. The `share` is out of 256.
const scaled = (colour, share) =>
  ((Math.imul(colour & 0xff00ff, share) >>> 8) & 0xff00ff) | ((((colour & 0xff00) * share) >> 8) & 0xff00);

export function paint({ nodes, weights, light, ink, image }, values, [low, high], cyclic) {
  const count = PALETTE.length;
  const palette = cyclic ? CYCLIC_PALETTE : PALETTE, lines = cyclic ? CYCLIC_LINES : LINES;
  const words = new Int32Array(image.data.buffer);
  const levels = values.map((value) => ((value - low) * (count - 0.01)) / (high - low));
  for (let pixel = 0; pixel < light.length; pixel++) {
    if (!light[pixel]) {
      words[pixel] = 0;
      continue;
    }
    const first = levels[nodes[3 * pixel]];
    let toSecond = levels[nodes[3 * pixel + 1]] - first;
    let toThird = levels[nodes[3 * pixel + 2]] - first;
    if (cyclic) {
      toSecond = shortest(toSecond, count);
      toThird = shortest(toThird, count);
    }
    const level = first + weights[2 * pixel] * toSecond + weights[2 * pixel + 1] * toThird;
    const entry = cyclic ? (level + count) & (count - 1) : level | 0;
    let colour = palette[entry];
    if (ink[pixel]) colour = scaled(colour, 256 - ink[pixel]) + scaled(lines[entry], ink[pixel]);
    words[pixel] = (255 << 24) | scaled(colour, light[pixel] + 1);
  }
  return image;
}
