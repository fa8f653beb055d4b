// The colour scale, which follows viridis, and its bar.

import { format, prepare, ticks } from "./common.js";

const STOPS = [
  [68, 1, 84], [71, 45, 123], [59, 82, 139], [44, 114, 142], [33, 145, 140],
  [40, 174, 128], [94, 201, 98], [173, 220, 48], [253, 231, 37],
];
const LEVELS = 256;

// The red, green and blue bytes of each level, from the lowest byte up.
export const PALETTE = Int32Array.from({ length: LEVELS }, (_, level) => {
  const place = (level / (LEVELS - 1)) * (STOPS.length - 1);
  const stop = Math.min(Math.floor(place), STOPS.length - 2);
  const [red, green, blue] = STOPS[stop].map((from, channel) =>
    Math.round(from + (STOPS[stop + 1][channel] - from) * (place - stop)),
  );
  return red | (green << 8) | (blue << 16);
});

export function drawColourBar(canvas, [low, high], name, unit) {
  const { pen, width, height } = prepare(canvas);
  const [left, top, bottom] = [12, 0.1 * height + (unit ? 32 : 16), 0.9 * height];
  const up = (value) => bottom - ((bottom - top) * (value - low)) / (high - low);
  const digits = 3 + Math.max(0, Math.ceil(Math.log10(Math.max(-low, high) / (high - low))));
  const inner = ticks([low, high], Math.max(2, height / 90)).filter(
    ({ value }) => up(value) > top + 14 && up(value) < bottom - 14,
  );
  const ends = [low, high].map((value) => ({
    value,
    label: Math.abs(value) < 1e-9 * (high - low) ? "0" : format(value, digits),
  }));
  for (const { value, label } of [...inner, ...ends]) {
    pen.fillRect(left + 14, up(value) - 0.5, 4, 1);
    pen.fillText(label, left + 21, up(value), width - left - 21);
  }
  if (unit) pen.fillText(`[${unit}]`, left, top - 20, width - left);
  pen.font = "600 13px system-ui, sans-serif";
  pen.fillText(name, left, top - (unit ? 36 : 20), width - left);
  const gradient = pen.createLinearGradient(0, bottom, 0, top);
  STOPS.forEach((stop, index) => gradient.addColorStop(index / (STOPS.length - 1), `rgb(${stop})`));
  pen.fillStyle = gradient;
  pen.fillRect(left, top, 14, bottom - top);
}
