// Small helpers. Text reaches the page only through textContent, so a name is never markup.

export const byId = (id) => document.getElementById(id);

export function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

const isExtreme = (value) => value !== 0 && (Math.abs(value) < 1e-3 || Math.abs(value) >= 1e6);
const withPower = (value) => value.toExponential().replace("+", "");

// Every digit, and a power of ten in place of a long run of zeros: 2e11.
export const exact = (value) => (isExtreme(value) ? withPower(value) : String(value));

// It has a power of ten if it needs one, or if the number that it stands `beside` has.
export function format(value, digits, beside = 0) {
  if (value === null) return "unknown";
  const rounded = Number(value.toPrecision(digits));
  return rounded && isExtreme(beside) ? withPower(rounded) : exact(rounded);
}

// A number box is as wide as its text, so that no digit is ever out of sight.
export function fitBox(box) {
  box.style.setProperty("--digits", box.value.length);
}

export function showExactly(box, value) {
  box.value = exact(value);
  fitBox(box);
}

// The largest length among vectors that follow each other in one array.
export function longest(vectors, dimension) {
  let largest = 0;
  for (let start = 0; start < vectors.length; start += dimension) {
    const length = Math.hypot(vectors[start], vectors[start + 1], dimension === 3 ? vectors[start + 2] : 0);
    if (length > largest) largest = length;
  }
  return largest;
}

export function extent(values, [low, high] = [Infinity, -Infinity]) {
  for (let index = 0; index < values.length; index++) {
    const value = values[index];
    if (!Number.isFinite(value)) continue;
    if (value < low) low = value;
    if (value > high) high = value;
  }
  return [low, high];
}

// A range with some width, also for values that are all the same up to round-off.
export function widened([low, high]) {
  if (!(low <= high)) return [0, 1];
  const size = Math.max(Math.abs(low), Math.abs(high));
  if (high - low > 1e-12 * size) return [low, high];
  return size ? [low - size / 20, high + size / 20] : [0, 1];
}

// Round values within a range, each with a label that tells it from its neighbours.
export function ticks([low, high], count) {
  const power = 10 ** Math.floor(Math.log10((high - low) / count));
  const step = power * [1, 2, 5, 10].find((each) => (high - low) / (each * power) <= count * 1.3);
  const first = Math.ceil(low / step - 1e-6);
  const length = Math.floor(high / step + 1e-6) - first + 1;
  const size = Math.max(Math.abs(first), Math.abs(first + length - 1)) * step;
  return Array.from({ length }, (_, index) => {
    const value = (first + index) * step;
    return { value, label: format(value, 14, step < 1e-3 && size < 1e-2 ? step : size) };
  });
}

// Returns a function that writes a text around a point, if it is then whole within the `limits`
// (left, top, right, bottom) and clear of those before it. That function tells whether it did.
export function makeLabeller(pen, limits, background) {
  const taken = [];
  return (text, x, y) => {
    const half = pen.measureText(text).width / 2 + 2;
    const box = [x - half, y - 7, x + half, y + 7];
    const meets = (other) => box[0] < other[2] && other[0] < box[2] && box[1] < other[3] && other[1] < box[3];
    if (box.some((side, i) => (i < 2 ? side < limits[i] : side > limits[i])) || taken.some(meets)) return false;
    taken.push(box);
    if (background) {
      const ink = pen.fillStyle;
      pen.fillStyle = background;
      pen.fillRect(box[0] - 1, box[1] - 1, 2 * half + 2, 16);
      pen.fillStyle = ink;
    }
    pen.textAlign = "center";
    pen.fillText(text, x, y);
    return true;
  };
}

let sharpness = null;

// Let canvases have this many pixels for each unit of the page, while some `work` is done.
export function sharply(ratio, work) {
  sharpness = ratio;
  try {
    work();
  } finally {
    sharpness = null;
  }
}

// Give a canvas the size that it has on the page, and clear it for drawing in page units.
export function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const ratio = sharpness ?? Math.min(devicePixelRatio, 2);
  const [across, down] = [width, height].map((side) => Math.max(1, Math.round(side * ratio)));
  if (canvas.width !== across || canvas.height !== down) {
    Object.assign(canvas, { width: across, height: down });
  }
  const pen = canvas.getContext("2d");
  pen.setTransform(ratio, 0, 0, ratio, 0, 0);
  pen.clearRect(0, 0, width, height);
  Object.assign(pen, { font: "11px system-ui, sans-serif", fillStyle: "#5b6877", lineWidth: 1 });
  Object.assign(pen, { textAlign: "left", textBaseline: "middle" });
  return { pen, width, height, ratio };
}

export function unpack(text, Type) {
  if (Uint8Array.fromBase64) return new Type(Uint8Array.fromBase64(text).buffer);
  const characters = atob(text);
  const bytes = new Uint8Array(characters.length);
  for (let index = 0; index < bytes.length; index++) bytes[index] = characters.charCodeAt(index);
  return new Type(bytes.buffer);
}

let edition = null;

export async function call(route, request) {
  const options = request && { method: "POST", body: JSON.stringify(request) };
  const response = await fetch(`api/${route}`, options).catch(() => {
    throw new Error("The server does not answer. Is rbeim view still running?");
  });
  // Another page has loaded a new model, or another server has taken the port.
  const answering = response.headers.get("Model-Edition") ?? edition;
  if (answering !== (edition ??= answering)) await new Promise(() => location.reload());
  const reply = await response.json();
  if (!response.ok) throw new Error(reply.message);
  return reply;
}

// The parts in which a complex number is shown, by their names in the API.
export const PARTS = {
  modulus: { title: "modulus", of: (real, imag) => Math.hypot(real, imag) },
  phase: { title: "phase", of: (real, imag) => Math.atan2(imag, real) },
  real: { title: "real", of: (real) => real },
  imag: { title: "imaginary", of: (_, imag) => imag },
};

export function offerParts(select) {
  for (const [value, { title }] of Object.entries(PARTS)) add(select, "option", { value, textContent: title });
}

// How far the phase can be off, for a number that is off by `error` in the complex plane.
export const phaseMargin = (modulus, error) => (error >= modulus ? Math.PI : Math.asin(error / modulus));

// One call runs at a time, and whatever is asked for meanwhile becomes one more call.
export function coalesced(work) {
  let [busy, wanted] = [false, false];
  return async () => {
    wanted = true;
    if (busy) return;
    busy = true;
    while (wanted) {
      wanted = false;
      await work();
    }
    busy = false;
  };
}

export function labelled(name, unit) {
  return unit ? `${name} [${unit}]` : name;
}
