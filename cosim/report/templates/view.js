"use strict";
// Which part of the diagram is in view: zoom, drag, search, and labels that keep clear of each other.
const byId = (id) => document.getElementById(id);
const all = (selector) => [...document.querySelectorAll(selector)];
const { palette, scenes, outage, places } = JSON.parse(byId("data").textContent);
const diagram = byId("diagram");
const view = diagram.viewBox.baseVal;
const whole = { width: view.width, height: view.height };
const frame = {};  // in pixels, so that text is as large on a phone as on a desk
const CLOSEST = 0.004;
const symbols = all("#diagram [data-x]");
const labels = all("#diagram .label").map((group) => {
  const text = group.querySelector("text");
  return { group, text, line: group.querySelector("line"), width: text.getComputedTextLength() };
});

function measure() {
  frame.width = Math.min(diagram.clientWidth || whole.width, whole.width);
  const wholeHeight = (whole.height * frame.width) / whole.width;
  frame.height = Math.min(Math.max(wholeHeight, 320), 680);
}

const wholeScale = () => Math.max(whole.width / frame.width, whole.height / frame.height);

// The start of a view around `centre` that shows no more than a margin beyond the diagram.
function within(centre, size, extent, margin) {
  const last = extent + margin - size;
  return size >= extent ? (extent - size) / 2 : Math.min(Math.max(centre - size / 2, -margin), last);
}

// Symbols keep their size on the screen.
function look(x, y, wanted) {
  const scale = Math.min(Math.max(wanted, CLOSEST), 1.3 * wholeScale());
  view.width = frame.width * scale;
  view.height = frame.height * scale;
  view.x = within(x, view.width, whole.width, 110 * scale);
  view.y = within(y, view.height, whole.height, 55 * scale);
  for (const item of symbols) {
    item.setAttribute("transform", `translate(${item.dataset.x} ${item.dataset.y}) scale(${scale})`);
  }
  diagram.classList.toggle("zoomed", scale < 0.95 * wholeScale());
  placeLabels(scale);
}

function fit([left, top, right, bottom]) {
  const scale = Math.max((right - left) / (0.78 * frame.width), (bottom - top) / (frame.height - 110));
  const isNearlyAll = scale > 0.7 * wholeScale();
  look((left + right) / 2, (top + bottom) / 2, Math.max(scale, isNearlyAll ? wholeScale() : 0.06));
}

// The point at (x, y) stays where it is on the screen.
function zoom(factor, x = view.x + view.width / 2, y = view.y + view.height / 2) {
  const centre = [view.x + view.width / 2 - x, view.y + view.height / 2 - y];
  look(x + centre[0] * factor, y + centre[1] * factor, (view.width / frame.width) * factor);
}

// The mark that was set last, by a step or by the search, stays in view.
let latestMark = null;

function zoomAtTheMark(factor) {
  if (latestMark) look(...latestMark, (view.width / frame.width) * factor);
  else zoom(factor);
}

// `follow` moves the view to the mark, if that is out of it.
function mark(id, name, follow = true) {
  const ring = byId(id), place = places[name];
  ring.setAttribute("visibility", place ? "visible" : "hidden");
  if (place) [ring.dataset.x, ring.dataset.y] = place;
  if (follow) latestMark = place ?? null;
  const isInView = !place || !follow || (Math.abs(place[0] - view.x - view.width / 2) < 0.48 * view.width &&
    Math.abs(place[1] - view.y - view.height / 2) < 0.48 * view.height);
  if (isInView) zoom(1);
  else zoomAtTheMark(1);
}

// Each takes the nearest free spot. With none, it waits for a closer zoom, unless it marks a violation.
function placeLabels(scale) {
  const onScreen = ({ dataset }) => [(dataset.x - view.x) / scale, (dataset.y - view.y) / scale];
  const taken = labels.map(({ group }) => onScreen(group)).map(([x, y]) => [x - 6, y - 6, 12, 12]);
  taken.push(...all("#diagram .source").map(onScreen).map(([x, y]) => [x - 10, y - 22, 20, 18]));
  const isFree = ([x, y, w, h]) =>
    x > 0 && y > 0 && x + w < frame.width && y + h < frame.height &&
    !taken.some(([a, b, c, d]) => x < a + c && a < x + w && y < b + d && b < y + h);
  for (const { group, text, line, width } of labels) {
    const [x, y] = onScreen(group);
    if (group.classList.contains("live")) continue;
    const minor = group.matches(".of-tie, .of-dark");
    const spots = (minor ? [7, 21, 35] : [7, 21, 35, 49, 63, 77, 91, 105]).flatMap((far) =>
      [-far - 13, far].flatMap((dy) => [-width / 2, far, -far - width].map((dx) => [dx, dy, far])));
    const inView = x > 0 && y > 0 && x < frame.width && y < frame.height;
    const free = inView && spots.find(([dx, dy]) => isFree([x + dx, y + dy, width + 4, 14]));
    const [dx, dy, far] = free || spots[0];
    group.classList.toggle("crowded", !inView || !(free || group.matches(".of-breach")));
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
  // The page writes a bus with its phases, as in "Bus.s2.1".
  const bus = word.replace(/(\.[\d-]+)+$/, "");
  const buses = bus === word || names.some(isWhole) ? [] : matching(bus).filter((name) => name.startsWith("Bus."));
  return [...names.filter(isWhole), ...buses, ...names.filter((name) => !isWhole(name))];
}

function supplyOf(name) {
  if (!byId("supply") || !name.startsWith("Load.")) return "";
  const { sentences, loads } = JSON.parse(byId("supply").textContent);
  return `. ${sentences[loads[name] ?? 0]}`;
}

let foundName;  // while something is found, the view stays with it from step to step

function find(typed) {
  const name = (foundName = matching(typed)[0]);
  byId("found").textContent = name ? `Marked: ${name}${supplyOf(name)}` : typed.trim() && `Nothing is named ${typed}`;
  mark("marker", name);
  if (name) look(...places[name], Math.min(view.width / frame.width, 0.6));
}

function pointed({ clientX, clientY }) {
  const point = new DOMPoint(clientX, clientY).matrixTransform(diagram.getScreenCTM().inverse());
  return [point.x, point.y];
}

// One pointer drags, and two pinch.
const pointers = new Map();
diagram.addEventListener("pointerdown", (event) => {
  diagram.setPointerCapture(event.pointerId);
  pointers.set(event.pointerId, event);
});
diagram.addEventListener("pointermove", (event) => {
  const before = pointers.get(event.pointerId);
  if (!before) return;
  pointers.set(event.pointerId, event);
  const other = [...pointers.values()].find((each) => each.pointerId !== event.pointerId);
  if (other) {
    const apart = (one) => Math.hypot(one.clientX - other.clientX, one.clientY - other.clientY) || 1;
    zoom(apart(before) / apart(event), ...pointed(other));
  } else {
    const [from, to] = [pointed(before), pointed(event)];
    view.x += from[0] - to[0];
    view.y += from[1] - to[1];
  }
});
for (const ending of ["pointerup", "pointercancel"]) {
  diagram.addEventListener(ending, (event) => pointers.delete(event.pointerId) && zoom(1));
}
diagram.addEventListener("keydown", (event) => {
  const way = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] }[event.key];
  const button = { "+": "closer", "=": "closer", "-": "further", Home: "whole", PageUp: "earlier", PageDown: "later" }[event.key];
  if (event.ctrlKey || event.metaKey || event.altKey || !(way || button)) return;
  event.preventDefault();
  if (button) byId(button).click();
  else look(view.x + view.width * (0.5 + way[0] / 5), view.y + view.height * (0.5 + way[1] / 5), view.width / frame.width);
});
diagram.addEventListener("dblclick", (event) => zoom(0.5, ...pointed(event)));
diagram.addEventListener("wheel", (event) => {
  if (!event.ctrlKey && !event.metaKey) return;  // the page must still scroll
  event.preventDefault();
  zoom(event.deltaY > 0 ? 1.25 : 0.8, ...pointed(event));
}, { passive: false });
byId("closer").addEventListener("click", () => zoomAtTheMark(0.5));
byId("further").addEventListener("click", () => zoomAtTheMark(2));
byId("outage").addEventListener("click", () => fit(outage));
byId("whole").addEventListener("click", () => look(whole.width / 2, whole.height / 2, wholeScale()));
byId("search").addEventListener("change", (event) => find(event.target.value));
byId("search").addEventListener("input", (event) =>
  byId("names").replaceChildren(...matching(event.target.value).slice(0, 20).map((name) => new Option(name))));
addEventListener("resize", () => {
  const [x, y, width] = [view.x + view.width / 2, view.y + view.height / 2, view.width];
  measure();
  look(x, y, width / frame.width);
});
measure();
fit(outage);
