// A parallel projection. Dragging turns a solid and shifts a plane; the wheel zooms.

const HOME = { turn: -0.55, tilt: 0.5, zoom: 1, right: 0, down: 0 };
const ROOM_FOR_AXES = [170, 70]; // pixels across and down that a solid leaves free
const LEAST_SIDE = 0.5; // of a stretched solid, as a share of its longest

// The directions of right, down and towards the viewer. A solid stands with z upwards.
export function directions({ turn, tilt }, dimension) {
  if (dimension === 2) return [[1, 0], [0, -1], [0, 0]];
  const [cos, sin, level, rise] = [Math.cos(turn), Math.sin(turn), Math.cos(tilt), Math.sin(tilt)];
  return [[cos, -sin, 0], [-sin * rise, -cos * rise, -level], [-sin * level, -cos * level, rise]];
}

// The range along each axis. It never shrinks from the `earlier` one, so that a shape which gets
// smaller is seen to.
export function boundsOf(points, dimension, earlier) {
  return Array.from({ length: dimension }, (_, axis) => {
    let [low, high] = earlier?.[axis] ?? [Infinity, -Infinity];
    for (let index = axis; index < points.length; index += dimension) {
      if (points[index] < low) low = points[index];
      if (points[index] > high) high = points[index];
    }
    return [low, high];
  });
}

export const sidesOf = (bounds) => bounds.map(([low, high]) => high - low);

// The factor along each axis with which a plane fills the picture, or a solid gets some depth.
function stretchOf(sides, width, height) {
  const longest = Math.max(...sides);
  if (sides.length === 3) return sides.map((side) => Math.max(1, (LEAST_SIDE * longest) / side));
  const ratio = (height / sides[1]) * (sides[0] / width);
  return ratio > 1 ? [1, ratio] : [1 / ratio, 1];
}

// `project` takes points to their columns, rows and nearness, in page units times a `ratio`.
// `scale` is the page units for each unit of length, before the `stretch` along each axis.
export function makeCamera(bounds, view, width, height, stretched) {
  const [dimension, sides] = [bounds.length, sidesOf(bounds)];
  const stretch = stretched ? stretchOf(sides, width, height) : sides.map(() => 1);
  const span = (direction) => direction.reduce((sum, x, axis) => sum + Math.abs(x) * sides[axis] * stretch[axis], 0);
  const [across, down] = directions(HOME, dimension).map(span);
  const room = dimension === 3 ? ROOM_FOR_AXES : [16, 16];
  const fit = Math.min(Math.max(width - room[0], width / 2) / across, Math.max(height - room[1], height / 2) / down);
  const [scale, centre] = [fit * view.zoom, bounds.map(([low, high]) => (low + high) / 2)];
  const middle = [width / 2 + view.right, height / 2 + view.down, 0];
  const rows = directions(view, dimension).map((direction) => direction.map((x, axis) => scale * stretch[axis] * x));
  function project(points, ratio = 1) {
    const screen = new Float64Array((3 * points.length) / dimension);
    rows.forEach((row, entry) => {
      for (let start = 0, index = entry; start < points.length; start += dimension, index += 3) {
        let sum = middle[entry];
        for (let axis = 0; axis < dimension; axis++) sum += row[axis] * (points[start + axis] - centre[axis]);
        screen[index] = ratio * sum;
      }
    });
    return screen;
  }
  return { project, scale, stretch, bounds, dimension };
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
