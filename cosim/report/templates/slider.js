// Shows the state after each minute that has steps. The slider alone says which: all else sets it.
const slider = byId("slider");

// Each scene lists only what differs from the one before.
function stateAt(number) {
  const colours = {}, open = new Set();
  for (const scene of scenes.slice(0, number + 1)) {
    Object.assign(colours, scene.colours);
    for (const name of scene.open) open.delete(name) || open.add(name);
  }
  return { colours, open };
}

function show(chosenRow) {
  const number = Number(slider.value), scene = scenes[number];
  const { colours, open } = stateAt(number);
  const rows = all("#order [data-scene]").filter((row) =>
    row.classList.toggle("current", Number(row.dataset.scene) === number));
  const operated = new Set(rows.map((row) => row.dataset.element));
  for (const item of all("#diagram [data-zone]")) {
    const zones = item.dataset.zone.split(" ").map(Number);
    const colour = Math.min(...zones.map((zone) => colours[zone]));
    const isOpen = open.has(item.dataset.switch);
    item.style.color = isOpen ? "" : palette[colour] ?? "#222";
    item.classList.toggle("dark", colour < 0 && !isOpen);
    item.classList.toggle("partly", scene.partly_off.includes(zones[0]));
  }
  for (const item of all("#diagram [data-dark]")) item.classList.toggle("live", colours[item.dataset.dark] >= 0);
  for (const item of all("#diagram [data-switch]")) {
    item.classList.toggle("open", open.has(item.dataset.switch));
    item.classList.toggle("now", operated.has(item.dataset.switch));
  }
  for (const item of all("#diagram [data-generator]")) {
    item.classList.toggle("off", !scene.running.includes(item.dataset.generator));
  }
  for (const item of all("#diagram .breach")) {
    item.classList.toggle("now", item.dataset.scenes.split(" ").includes(String(number)));
  }
  byId("minute").textContent = scene.caption;
  slider.setAttribute("aria-valuetext", scene.caption);
  byId("happening").textContent = rows.map((row) => row.dataset.says).join("; ");
  mark("selected", (chosenRow ?? rows.at(-1))?.dataset.element, Boolean(chosenRow) || !foundName);
}

function choose(row) {
  slider.value = row.dataset.scene;
  show(row);
  byId("one-line").scrollIntoView({ block: "nearest" });
}

for (const row of all("#order [data-scene]")) {
  row.addEventListener("click", () => String(getSelection()) || choose(row));
  row.addEventListener("keydown", (event) => event.key === "Enter" && choose(row));
}
for (const [id, step] of [["earlier", -1], ["later", 1]]) {
  byId(id).addEventListener("click", () => {
    slider.value = Number(slider.value) + step;
    show();
  });
}
slider.addEventListener("input", () => show());
show();
fit(outage);
