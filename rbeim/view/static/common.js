// Small helpers. Text reaches the page only through textContent, so a name is never markup.

export const byId = (id) => document.getElementById(id);

export function add(parent, tag, properties = {}) {
  return parent.appendChild(Object.assign(document.createElement(tag), properties));
}

export function format(value, digits) {
  if (value === null) return "unknown";
  const rounded = Number(value.toPrecision(digits));
  const size = Math.abs(rounded);
  return size && (size < 1e-3 || size >= 1e6) ? rounded.toExponential() : String(rounded);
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
  return Array.from({ length }, (_, index) => {
    const value = (first + index) * step;
    return { value, label: format(value, 14) };
  });
}

// Give a canvas the size that it has on the page, and clear it for drawing in page units.
export function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  const ratio = Math.min(devicePixelRatio, 2);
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

export async function call(route, request) {
  const options = request && { method: "POST", body: JSON.stringify(request) };
  const response = await fetch(`api/${route}`, options).catch(() => {
    throw new Error("The server does not answer. Is rbeim view still running?");
  });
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
