// Shows the state after each minute that has steps.
const slider = byId("slider");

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
  const next = scenes[Number(slider.value) + 1]?.minute ?? Infinity;
  for (const item of all("#diagram .breach")) {
    item.classList.toggle("now", item.dataset.minute >= scene.minute && item.dataset.minute <= next);
  }
  byId("minute").textContent = scene.caption;
  byId("happening").textContent = rows.map((row) => row.dataset.says).join("; ");
}

for (const row of all("#order [data-minute]")) {
  row.addEventListener("click", () => {
    if (String(getSelection())) return;
    slider.value = Math.max(0, scenes.findLastIndex((scene) => scene.minute <= row.dataset.minute));
    show();
    find(row.dataset.element);
    byId("one-line").scrollIntoView({ block: "nearest" });
  });
}
slider.addEventListener("input", show);
show();
