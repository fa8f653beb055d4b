// The colour scales and their bar. Values follow viridis, and phases twilight, whose ends meet.

import { format, prepare, ticks } from "./common.js";

const STOPS = [
  [68, 1, 84], [71, 45, 123], [59, 82, 139], [44, 114, 142], [33, 145, 140],
  [40, 174, 128], [94, 201, 98], [173, 220, 48], [253, 231, 37],
];
const CYCLIC_STOPS = [
  [225, 216, 226], [195, 206, 212], [148, 180, 198], [114, 151, 192], [97, 117, 186], [94, 80, 172],
  [89, 42, 143], [68, 19, 91], [47, 20, 54], [74, 19, 65], [115, 29, 78], [152, 52, 79],
  [178, 86, 82], [194, 124, 98], [204, 163, 137], [216, 198, 190], [225, 216, 226],
];
const LEVELS = 256;

// The red, green and blue bytes of each level, from the lowest byte up.
const paletteOf = (stops) =>
  Int32Array.from({ length: LEVELS }, (_, level) => {
    const place = (level / (LEVELS - 1)) * (stops.length - 1);
    const stop = Math.min(Math.floor(place), stops.length - 2);
    const [red, green, blue] = stops[stop].map((from, channel) =>
      Math.round(from + (stops[stop + 1][channel] - from) * (place - stop)),
    );
    return red | (green << 8) | (blue << 16);
  });

export const [PALETTE, CYCLIC_PALETTE] = [STOPS, CYCLIC_STOPS].map(paletteOf);

// The colour of a line that stands out from one of the scale: paler on a dark one, else darker.
export function lineColour(colour) {
  const [red, green, blue] = [colour & 255, (colour >> 8) & 255, colour >> 16];
  const isDark = 0.3 * red + 0.6 * green + 0.1 * blue < 85;
  const [r, g, b] = [red, green, blue].map((each) => Math.round(isDark ? each + 0.3 * (255 - each) : 0.6 * each));
  return r | (g << 8) | (b << 16);
}

// A short title stands over the bar, and a long one beside it. The canvas widens if a number needs more room.
export function drawColourBar(canvas, [low, high], { title, cyclic }) {
  const { pen, width, height } = prepare(canvas);
  const [left, top, bottom] = [30, Math.max(30, 0.1 * height), 0.9 * height];
  const up = (value) => bottom - ((bottom - top) * (value - low)) / (high - low);
  const digits = 3 + Math.max(0, Math.ceil(Math.log10(Math.max(-low, high) / (high - low))));
  const inner = ticks([low, high], Math.max(2, height / 90)).filter(
    ({ value }) => up(value) > top + 14 && up(value) < bottom - 14,
  );
  const ends = [low, high].map((value) => ({
    value,
    label: Math.abs(value) < 1e-9 * (high - low) ? "0" : format(value, digits, Math.max(-low, high)),
  }));
  for (const { value, label } of [...inner, ...ends]) {
    pen.fillRect(left + 14, up(value) - 0.5, 4, 1);
    pen.fillText(label, left + 21, up(value));
    const needed = Math.ceil(left + 23 + pen.measureText(label).width);
    if (needed > Math.max(width, parseInt(canvas.parentNode.style.flexBasis) || 0)) {
      canvas.parentNode.style.flexBasis = `${needed}px`;
    }
  }
  pen.save();
  Object.assign(pen, { font: "600 13px system-ui, sans-serif", textAlign: "center", fillStyle: "#1d2733" });
  if (pen.measureText(title).width <= 2 * left) {
    pen.fillText(title, left + 7, top - 18);
  } else {
    pen.rotate(-Math.PI / 2);
    pen.fillText(title, -height / 2, left - 13, height);
  }
  pen.restore();
  const gradient = pen.createLinearGradient(0, bottom, 0, top);
  const stops = cyclic ? CYCLIC_STOPS : STOPS;
  stops.forEach((stop, index) => gradient.addColorStop(index / (stops.length - 1), `rgb(${stop})`));
  pen.fillStyle = gradient;
  pen.fillRect(left, top, 14, bottom - top);
}
