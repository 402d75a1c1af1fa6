// Fields, forms and buttons. A failure is shown beside what caused it.
import { h, put } from "./dom.js";
import { problem } from "./layout.js";

let made = 0;

export function field(label, control, hint) {
  control.id = `field-${++made}`;
  if (hint) control.setAttribute("aria-describedby", `hint-${made}`);
  const remark = hint && h("small", { id: `hint-${made}` }, hint);
  return h("div", { class: "field" }, h("label", { for: control.id }, label), control, remark);
}

export const fields = (...content) => h("div", { class: "fields" }, content);
export const input = (name, attributes) => h("input", { name, autocomplete: "off", ...attributes });
export const amount = (name, attributes) =>
  input(name, { type: "number", step: "any", min: 0, ...attributes });
export const tick = (label, attributes) =>
  h("label", { class: "tick" }, h("input", { type: "checkbox", ...attributes }), label);
export const submit = (label) => h("button", { class: "primary" }, label);

/** Each choice is a text, or a value and its text. */
export function select(name, choices, { value, ...attributes } = {}) {
  const pairs = choices.map((choice) => (Array.isArray(choice) ? choice : [choice, choice]));
  return h(
    "select",
    { name, ...attributes },
    pairs.map(([key, text]) => h("option", { value: key, selected: key === value }, text)),
  );
}

export const suggestions = (id, values) =>
  h(
    "datalist",
    { id },
    values.map((value) => h("option", { value })),
  );

/** The named controls under an element that are filled in, with numbers as numbers. */
export function valuesIn(element) {
  const valueOf = (c) =>
    c.type === "checkbox" ? c.checked : c.type === "number" ? c.valueAsNumber : c.value;
  const filled = [...element.querySelectorAll("[name]")].filter((control) => control.value.trim() !== "");
  return Object.fromEntries(filled.map((control) => [control.name, valueOf(control)]));
}

/** Runs once at a time. `disabled` would throw the keyboard's focus off the control. */
async function busy(control, slot, act) {
  if (control.ariaBusy === "true") return;
  control.ariaBusy = "true";
  put(slot);
  try {
    await act();
  } catch (error) {
    put(slot, problem(error));
  } finally {
    control.ariaBusy = "false";
  }
}

export function form(act, ...content) {
  const slot = h("div", { class: "slot" });
  const element = h("form", { class: "stack" }, content, slot);
  element.onsubmit = (event) => {
    event.preventDefault();
    busy(element, slot, () => act(valuesIn(element)));
  };
  return element;
}

export function button(label, act, kind) {
  const slot = h("div", { class: "slot" });
  const element = h(
    "button",
    { type: "button", class: kind, onclick: () => busy(element, slot, act) },
    label,
  );
  return [element, slot];
}
