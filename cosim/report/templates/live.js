// Asks the server what a step would do, and has it done. The page is then loaded anew.
const { broken, options } = JSON.parse(byId("live-data").textContent);
const CLICK_PIXELS = 4, REACH_PIXELS = 18;
let tried = null, pressed = null, isBusy = false;

function say(text, mood = "", details = []) {
  const lines = details.map((detail) => Object.assign(document.createElement("p"), { textContent: detail }));
  byId("answer").replaceChildren(text, ...lines);
  byId("answer").className = mood && `verdict ${mood}`;
}

// Gives null if the request fails, and says why.
async function ask(command, body = {}, meanwhile = "Solving…") {
  if (isBusy) return null;
  isBusy = true;
  say(meanwhile);
  try {
    const response = await fetch(`/${command}${location.search}`, { method: "POST", body: JSON.stringify(body) });
    if (response.ok) return await response.json();
    say(await response.text(), "caution");
  } catch {
    say("cosim live has stopped. Start it again with --steps and the file that is named below.", "caution");
  } finally {
    isBusy = false;
  }
  return null;
}

async function change(command, body, meanwhile) {
  if (await ask(command, body, meanwhile)) location.reload();
}

// The first violation that has a place gets a ring there, and its figure.
function ring(violations) {
  const first = violations.find((each) => each.place);
  const label = labels.find(({ group }) => group.matches(".of-trial"));
  for (const item of [byId("trial"), label.group]) {
    item.setAttribute("visibility", first ? "visible" : "hidden");
    if (first) [item.dataset.x, item.dataset.y] = first.place;
  }
  label.text.textContent = first?.message ?? "";
  label.width = label.text.getComputedTextLength();
  const [x, y] = first?.place ?? [];
  if (x < view.x || y < view.y || x > view.x + view.width || y > view.y + view.height) look(x, y, view.width / frame.width);
  else zoom(1);
}

function offer(step) {
  tried = step;
  byId("do").hidden = byId("leave").hidden = !step;
}

async function tryOut(step) {
  offer(null);
  const answer = await ask("what_if", step);
  if (!answer) return;
  offer(step);
  say(answer.says, answer.holds ? "holds" : "fails", answer.broken.map((each) => each.message));
  mark("marker", step.element);
  ring(answer.broken);
}

function tryTheSwitchAt(event) {
  const apart = (item) => {
    const { e, f } = item.getScreenCTM();
    return Math.hypot(e - event.clientX, f - event.clientY - 13 * item.matches(".source"));
  };
  const [nearest] = all("#diagram .switch, #diagram [data-generator]").sort((one, other) => apart(one) - apart(other));
  if (!nearest || apart(nearest) > REACH_PIXELS) return;
  slider.value = slider.max;  // a step follows the last one, whichever is shown
  show();
  const step = {
    action: nearest.matches(".open, .off") ? "close" : "open",
    element: nearest.dataset.switch ?? nearest.dataset.generator,
  };
  byId("step").value = `${step.action} ${step.element}`;
  tryOut(step);
}

// As in "close Line.tie", "group cold Relay.b" or "tap 3 Transformer.reg".
function typedStep() {
  const text = byId("step").value.trim();
  const [, position, regulator] = text.match(/^tap\s+([+-]?\d+)\s+(.+)$/i) ?? [];
  if (regulator) return { action: "tap", element: regulator, position: Number(position) };
  const [, action, element] = text.match(/^(group\s+.+(?=\s)|\S+)\s*(.*)$/i) ?? ["", "", ""];
  return { action, element };
}

function onSubmit(id, act) {
  byId(id).addEventListener("submit", (event) => {
    event.preventDefault();
    act();
  });
}

diagram.addEventListener("pointerdown", (event) => (pressed = event));
diagram.addEventListener("pointerup", (event) => {
  if (pressed && Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) < CLICK_PIXELS) tryTheSwitchAt(event);
});
onSubmit("choose", () => tryOut(typedStep()));
onSubmit("wait", () => change("wait", { minutes: byId("minutes").valueAsNumber }));
byId("do").addEventListener("click", () => change("do", tried));
byId("leave").addEventListener("click", () => {
  offer(null);
  say("");
  mark("marker", null);
  ring(broken);
});
byId("undo").addEventListener("click", () => change("undo"));
byId("plan").addEventListener("click", () => change("plan", {}, "Planning the rest…"));
byId("follow")?.addEventListener("click", () => change("follow"));
byId("download").href = `/order.xlsx${location.search}`;
byId("options").replaceChildren(...options.map((option) => new Option(option.join(" "))));

// The view stays where it was, through each step and each reload.
addEventListener("pagehide", () =>
  sessionStorage.setItem("view", JSON.stringify([view.x + view.width / 2, view.y + view.height / 2, view.width / frame.width])));
if (sessionStorage.getItem("view")) look(...JSON.parse(sessionStorage.getItem("view")));
ring(broken);
byId("suggestion")?.scrollIntoView({ block: "nearest" });
