// A parallel projection. Dragging turns a solid and shifts a plane; the wheel zooms.

import { extent } from "./common.js";

const HOME = { turn: -0.55, tilt: 0.5, zoom: 1, right: 0, down: 0 };

// The directions of right, down and towards the viewer. A solid stands with z upwards.
export function directions({ turn, tilt }, dimension) {
  if (dimension === 2) return [[1, 0], [0, -1], [0, 0]];
  const [cos, sin, level, rise] = [Math.cos(turn), Math.sin(turn), Math.cos(tilt), Math.sin(tilt)];
  return [[cos, -sin, 0], [-sin * rise, -cos * rise, -level], [-sin * level, -cos * level, rise]];
}

export function axesOf({ points, dimension }) {
  const along = (_, axis) => points.filter((_, index) => index % dimension === axis);
  return Array.from({ length: dimension }, along);
}

// The box never shrinks from the `earlier` one, so that a shape which gets smaller is seen to.
export function boundsOf(axes, earlier) {
  const ranges = axes.map((values, axis) => extent(values, earlier?.ranges[axis]));
  return {
    ranges,
    centre: ranges.map(([low, high]) => (low + high) / 2),
    sides: ranges.map(([low, high]) => high - low),
  };
}

export function project({ points, dimension }, { centre, sides }, view, width, height, ratio) {
  const fit =
    dimension === 2
      ? Math.min(width / sides[0], height / sides[1])
      : Math.min(width, height) / Math.hypot(...sides);
  const scale = 0.97 * fit * view.zoom;
  const middle = [width / 2 + view.right * ratio, height / 2 + view.down * ratio, 0];
  const axes = directions(view, dimension);
  const screen = new Float64Array((3 * points.length) / dimension);
  for (let index = 0; index < screen.length; index++) {
    const [start, direction] = [dimension * Math.floor(index / 3), axes[index % 3]];
    let sum = 0;
    for (let axis = 0; axis < dimension; axis++) {
      sum += direction[axis] * (points[start + axis] - centre[axis]);
    }
    screen[index] = middle[index % 3] + scale * sum;
  }
  return screen;
}

export function makeView(canvas, dimension, moved) {
  const view = { ...HOME };
  let last = null;
  canvas.classList.add("movable");
  canvas.addEventListener("pointerdown", (event) => {
    canvas.setPointerCapture(event.pointerId);
    last = event;
  });
  canvas.addEventListener("lostpointercapture", () => (last = null));
  canvas.addEventListener("pointermove", (event) => {
    if (!last) return;
    const [right, down] = [event.clientX - last.clientX, event.clientY - last.clientY];
    last = event;
    if (dimension === 3 && !event.shiftKey) {
      view.turn += right / 150;
      view.tilt = Math.max(-Math.PI / 2, Math.min(Math.PI / 2, view.tilt + down / 150));
    } else {
      view.right += right;
      view.down += down;
    }
    moved();
  });
  const zoom = (event) => {
    event.preventDefault();
    const next = Math.max(0.25, Math.min(1000, view.zoom * Math.exp(-event.deltaY / 500)));
    // The point under the pointer stays where it is.
    const [x, y] = [event.offsetX - canvas.clientWidth / 2, event.offsetY - canvas.clientHeight / 2];
    view.right = x + ((view.right - x) * next) / view.zoom;
    view.down = y + ((view.down - y) * next) / view.zoom;
    view.zoom = next;
    moved();
  };
  canvas.addEventListener("wheel", zoom, { passive: false });
  canvas.addEventListener("dblclick", () => {
    Object.assign(view, HOME);
    moved();
  });
  return view;
}
