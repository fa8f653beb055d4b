// Finds, once for each view, the three nodes and the weights behind every pixel. A new field
// then costs one pass over the pixels, whatever the size of the mesh, and needs no graphics card.

import { CYCLIC_PALETTE, PALETTE } from "./colours.js";

export function makeRaster(width, height) {
  const count = width * height;
  return {
    width,
    height,
    nodes: new Int32Array(3 * count),
    weights: new Float32Array(2 * count),
    depth: new Float32Array(count),
    light: new Uint8Array(count), // 0 where there is no cell
    image: new ImageData(width, height),
  };
}

const length = (x, y, z = 0) => Math.sqrt(x * x + y * y + z * z);

// The side opposite `b` gets no line when it is the diagonal of a quadrilateral.
function fillTriangle(raster, screen, a, b, c, lineWidth, diagonal) {
  const { width, height, nodes, weights, depth, light } = raster;
  const x = screen[3 * a], y = screen[3 * a + 1], z = screen[3 * a + 2];
  const bx = screen[3 * b] - x, by = screen[3 * b + 1] - y, bz = screen[3 * b + 2] - z;
  const cx = screen[3 * c] - x, cy = screen[3 * c + 1] - y, cz = screen[3 * c + 2] - z;
  const area = bx * cy - by * cx;
  if (!area) return;
  const nx = by * cz - bz * cy, ny = bz * cx - bx * cz;
  // A face that looks at the viewer has its true colour. Others are darker, more so on one side.
  const norm = length(nx, ny, area) * Math.sign(area);
  const shade = 255 * Math.min(1, 0.66 + (0.34 * area - 0.08 * nx - 0.16 * ny) / norm);
  const size = Math.abs(area);
  const heightA = size / length(bx - cx, by - cy);
  const heightB = size / length(cx, cy);
  const heightC = size / length(bx, by);
  const left = Math.max(0, Math.ceil(x + Math.min(0, bx, cx)));
  const right = Math.min(width - 1, Math.floor(x + Math.max(0, bx, cx)));
  const top = Math.max(0, Math.ceil(y + Math.min(0, by, cy)));
  const bottom = Math.min(height - 1, Math.floor(y + Math.max(0, by, cy)));
  for (let row = top; row <= bottom; row++) {
    for (let column = left; column <= right; column++) {
      const onB = ((column - x) * cy - (row - y) * cx) / area;
      const onC = ((row - y) * bx - (column - x) * by) / area;
      const onA = 1 - onB - onC;
      if (onA < -1e-7 || onB < -1e-7 || onC < -1e-7) continue;
      const pixel = row * width + column;
      const near = z + onB * bz + onC * cz;
      if (near < depth[pixel]) continue;
      depth[pixel] = near;
      nodes[3 * pixel] = a;
      nodes[3 * pixel + 1] = b;
      nodes[3 * pixel + 2] = c;
      weights[2 * pixel] = onB;
      weights[2 * pixel + 1] = onC;
      const gap = Math.min(onA * heightA, diagonal ? Infinity : onB * heightB, onC * heightC);
      const onLine = lineWidth > 0 && gap < lineWidth;
      light[pixel] = onLine ? shade * (0.68 + (0.32 * gap) / lineWidth) : shade;
    }
  }
}

// `screen` holds each node's column, row and nearness, all in pixels.
export function rasterise(raster, screen, { cells, corners }, lineWidth) {
  raster.depth.fill(-Infinity);
  raster.light.fill(0);
  for (let start = 0; start < cells.length; start += corners) {
    const a = cells[start], b = cells[start + 1], c = cells[start + 2];
    const d = cells[start + corners - 1];
    fillTriangle(raster, screen, a, b, c, lineWidth, d !== c);
    if (d !== c) fillTriangle(raster, screen, a, d, c, lineWidth, true);
  }
}

// From one node to the next, a phase goes the short way round its `period`.
const shortest = (step, period) => step - period * Math.round(step / period);

export function valueAt({ nodes, weights }, pixel, values, cyclic = false) {
  const turned = cyclic ? (angle) => shortest(angle, 2 * Math.PI) : (value) => value;
  const first = values[nodes[3 * pixel]];
  return turned(
    first +
      weights[2 * pixel] * turned(values[nodes[3 * pixel + 1]] - first) +
      weights[2 * pixel + 1] * turned(values[nodes[3 * pixel + 2]] - first),
  );
}

export function paint({ nodes, weights, light, image }, values, [low, high], cyclic) {
  const count = PALETTE.length;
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
    const colour = cyclic ? CYCLIC_PALETTE[(level + count) & (count - 1)] : PALETTE[level | 0];
    // Red and blue lie two bytes apart, so one product shades both.
    const shade = light[pixel] + 1;
    const redAndBlue = (Math.imul(colour & 0xff00ff, shade) >>> 8) & 0xff00ff;
    words[pixel] = (255 << 24) | redAndBlue | ((((colour & 0xff00) * shade) >> 8) & 0xff00);
  }
  return image;
}
