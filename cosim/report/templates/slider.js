"use strict";
const { palette, scenes } = JSON.parse(document.getElementById("scenes").textContent);
const diagram = document.getElementById("diagram");
const slider = document.getElementById("slider");
const all = (selector) => [...document.querySelectorAll(selector)];

function show() {
  const scene = scenes[slider.value];
  const open = new Set(scene.open);
  const rows = all("#order [data-minute]").filter((row) =>
    row.classList.toggle("current", Number(row.dataset.minute) === scene.minute));
  const operated = new Set(rows.map((row) => row.dataset.element));
  for (const item of all("#diagram [data-zone]")) {
    const zones = item.dataset.zone.split(" ").map(Number);
    const colour = Math.min(...zones.map((zone) => scene.colours[zone]));
    const isOpen = open.has(item.dataset.switch);
    item.style.color = isOpen ? "" : palette[colour] ?? "#222";
    item.classList.toggle("dark", colour < 0 && !isOpen);
    item.classList.toggle("partly", scene.partly_off.includes(zones[0]));
  }
  for (const item of all("#diagram [data-switch]")) {
    item.classList.toggle("open", open.has(item.dataset.switch));
    item.classList.toggle("now", operated.has(item.dataset.switch));
  }
  for (const item of all("#diagram [data-generator]")) {
    item.classList.toggle("off", !scene.running.includes(item.dataset.generator));
  }
  document.getElementById("minute").textContent = `Minute ${scene.minute}`;
  document.getElementById("happening").textContent = rows.map((row) => row.dataset.says).join("; ");
}

// Zooming starts towards the fault. Symbols keep their size.
const view = diagram.viewBox.baseVal;
const whole = { width: view.width, height: view.height };
function zoom(factor) {
  const fault = view.width === whole.width && document.querySelector(".fault");
  const x = fault ? Number(fault.dataset.x) : view.x + view.width / 2;
  const y = fault ? Number(fault.dataset.y) : view.y + view.height / 2;
  const scale = Math.min(1, (view.width * factor) / whole.width);
  view.width = whole.width * scale;
  view.height = whole.height * scale;
  pan(x - view.width / 2, y - view.height / 2);
  for (const item of all("#diagram [data-x]")) {
    item.setAttribute("transform", `translate(${item.dataset.x} ${item.dataset.y}) scale(${scale})`);
  }
}
function pan(x, y) {
  view.x = Math.max(0, Math.min(x, whole.width - view.width));
  view.y = Math.max(0, Math.min(y, whole.height - view.height));
}

diagram.addEventListener("pointermove", (event) => {
  const step = event.buttons ? 1 / diagram.getScreenCTM().a : 0;
  if (step) pan(view.x - event.movementX * step, view.y - event.movementY * step);
});
document.getElementById("closer").addEventListener("click", () => zoom(0.5));
document.getElementById("further").addEventListener("click", () => zoom(2));
slider.addEventListener("input", show);
show();
