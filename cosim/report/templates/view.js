"use strict";
// Which part of the diagram is in view: zoom, drag, search, and labels that keep clear of each other.
const byId = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];
const { palette, scenes, outage, places } = JSON.parse(byId("data").textContent);
const diagram = byId("diagram");
const view = diagram.viewBox.baseVal;
const whole = { width: view.width, height: view.height };
const frame = { width: whole.width, height: Math.min(Math.max(whole.height, 320), 680) };
const CLOSEST = 0.004;
const symbols = all("#diagram [data-x]");
const labels = all("#diagram .label").map((group) => {
  const text = group.querySelector("text");
  return { group, text, line: group.querySelector("line"), width: text.getComputedTextLength() };
});

// The start of a view around `centre` that shows no more than a margin beyond the diagram.
function within(centre, size, extent, margin) {
  const last = extent + margin - size;
  return size >= extent ? (extent - size) / 2 : Math.min(Math.max(centre - size / 2, -margin), last);
}

// Symbols keep their size on the screen.
function look(x, y, wanted) {
  const scale = Math.min(Math.max(wanted, CLOSEST), 1.3 * Math.max(1, whole.height / frame.height));
  view.width = frame.width * scale;
  view.height = frame.height * scale;
  view.x = within(x, view.width, whole.width, 110 * scale);
  view.y = within(y, view.height, whole.height, 55 * scale);
  for (const item of symbols) {
    item.setAttribute("transform", `translate(${item.dataset.x} ${item.dataset.y}) scale(${scale})`);
  }
  placeLabels(scale);
}

function fit([left, top, right, bottom]) {
  const scale = Math.max((right - left) / (frame.width - 220), (bottom - top) / (frame.height - 110));
  look((left + right) / 2, (top + bottom) / 2, scale > 0.7 ? Math.max(scale, 1) : Math.max(scale, 0.06));
}

// The point at (x, y) stays where it is on the screen.
function zoom(factor, x = view.x + view.width / 2, y = view.y + view.height / 2) {
  const centre = [view.x + view.width / 2 - x, view.y + view.height / 2 - y];
  look(x + centre[0] * factor, y + centre[1] * factor, (view.width / frame.width) * factor);
}

// Each takes the nearest free spot. A tie's name gives way; a fault's or a step's never does.
function placeLabels(scale) {
  const onScreen = ({ dataset }) => [(dataset.x - view.x) / scale, (dataset.y - view.y) / scale];
  const taken = labels.map(({ group }) => onScreen(group)).map(([x, y]) => [x - 6, y - 6, 12, 12]);
  const isFree = ([x, y, w, h]) =>
    x > 0 && y > 0 && x + w < frame.width && y + h < frame.height &&
    !taken.some(([a, b, c, d]) => x < a + c && a < x + w && y < b + d && b < y + h);
  for (const { group, text, line, width } of labels) {
    const [x, y] = onScreen(group);
    const minor = group.classList.contains("of-tie");
    const spots = (minor ? [7, 21] : [7, 21, 35, 49, 63, 77, 91, 105]).flatMap((far) =>
      [-far - 13, far].flatMap((dy) => [-width / 2, far, -far - width].map((dx) => [dx, dy, far])));
    const inView = x > 0 && y > 0 && x < frame.width && y < frame.height;
    const free = inView && spots.find(([dx, dy]) => isFree([x + dx, y + dy, width + 4, 14]));
    const [dx, dy, far] = free || spots[0];
    group.classList.toggle("crowded", !inView || (minor && !free));
    if (free) taken.push([x + dx, y + dy, width + 4, 14]);
    text.setAttribute("x", dx);
    text.setAttribute("y", dy + 11);
    line.setAttribute("x2", far > 7 ? Math.min(Math.max(0, dx), dx + width) : 0);
    line.setAttribute("y2", far > 7 ? dy + 14 * (dy < 0) : 0);
  }
}

// Whole names come first, with or without their class.
function matching(typed) {
  const word = typed.trim().toLowerCase();
  const names = word ? Object.keys(places).filter((name) => name.toLowerCase().includes(word)) : [];
  const isWhole = (name) => [name, name.slice(name.indexOf(".") + 1)].some((n) => n.toLowerCase() === word);
  return [...names.filter(isWhole), ...names.filter((name) => !isWhole(name))];
}

function find(typed) {
  const [name] = matching(typed);
  const marker = byId("marker");
  marker.setAttribute("visibility", name ? "visible" : "hidden");
  byId("found").textContent = name ? `Marked: ${name}` : typed.trim() && `Nothing is named ${typed}`;
  if (!name) return;
  [marker.dataset.x, marker.dataset.y] = places[name];
  look(...places[name], Math.min(view.width / frame.width, 0.6));
}

function pointed(event) {
  const point = new DOMPoint(event.clientX, event.clientY).matrixTransform(diagram.getScreenCTM().inverse());
  return [point.x, point.y];
}

diagram.addEventListener("pointermove", (event) => {
  if (!event.buttons) return;
  const step = 1 / diagram.getScreenCTM().a;
  view.x -= event.movementX * step;
  view.y -= event.movementY * step;
});
diagram.addEventListener("pointerdown", (event) => diagram.setPointerCapture(event.pointerId));
diagram.addEventListener("pointerup", () => zoom(1));
diagram.addEventListener("dblclick", (event) => zoom(0.5, ...pointed(event)));
diagram.addEventListener("wheel", (event) => {
  if (!event.ctrlKey && !event.metaKey) return;  // the page must still scroll
  event.preventDefault();
  zoom(event.deltaY > 0 ? 1.25 : 0.8, ...pointed(event));
}, { passive: false });
byId("closer").addEventListener("click", () => zoom(0.5));
byId("further").addEventListener("click", () => zoom(2));
byId("outage").addEventListener("click", () => fit(outage));
byId("whole").addEventListener("click", () => look(whole.width / 2, whole.height / 2, Math.max(1, whole.height / frame.height)));
byId("search").addEventListener("change", (event) => find(event.target.value));
byId("search").addEventListener("input", (event) =>
  byId("names").replaceChildren(...matching(event.target.value).slice(0, 20).map((name) => new Option(name))));
fit(outage);
