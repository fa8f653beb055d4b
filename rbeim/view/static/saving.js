// The picture as a PNG file, with a line that says what it shows.

import { add, byId, sharply } from "./common.js";

const SHARPNESS = 2; // pixels of the file for each unit of the page
const MARGIN = 12;
const LINE = 18;

// As many phrases on a line as fit.
function wrapped(pen, phrases, width) {
  const lines = [];
  for (const phrase of phrases) {
    const longer = `${lines.at(-1)}  ·  ${phrase}`;
    if (lines.length && pen.measureText(longer).width <= width) lines[lines.length - 1] = longer;
    else lines.push(phrase);
  }
  return lines;
}

// `redraw` paints the stage's canvases again, and `phrases` go under them.
export function savePicture(name, phrases, redraw) {
  const [stage, canvas] = [byId("stage").getBoundingClientRect(), document.createElement("canvas")];
  const [pen, font] = [canvas.getContext("2d"), "12px system-ui, sans-serif"];
  pen.font = font;
  const lines = wrapped(pen, phrases, stage.width);
  canvas.width = SHARPNESS * (stage.width + 2 * MARGIN);
  canvas.height = SHARPNESS * (stage.height + 2 * MARGIN + LINE * lines.length);
  pen.fillStyle = "#fff";
  pen.fillRect(0, 0, canvas.width, canvas.height);
  pen.scale(SHARPNESS, SHARPNESS);
  pen.translate(MARGIN, MARGIN);
  sharply(SHARPNESS, () => {
    redraw();
    for (const layer of byId("stage").querySelectorAll("canvas")) {
      const { left, top, width } = layer.getBoundingClientRect();
      if (width) pen.drawImage(layer, Math.round(left - stage.left), Math.round(top - stage.top), layer.clientWidth, layer.clientHeight);
    }
  });
  redraw();
  Object.assign(pen, { font, fillStyle: "#1d2733" });
  lines.forEach((line, index) => pen.fillText(line, 0, stage.height + LINE * (index + 1), stage.width));
  const link = add(document.body, "a", { download: `${name.replace(/\.(h5|hdf5)$/i, "")}.png`, href: canvas.toDataURL() });
  link.click();
  link.remove();
}
