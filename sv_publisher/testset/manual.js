"use strict";
const FIELDS = { magnitude: 0, angle_deg: 0, harmonic: 1, offset: 0 };
const COLOURS = { a: "#c98500", b: "#1a7f37", c: "#cf222e", g: "#57789e" };
const $ = (selector) => document.querySelector(selector);
let targets = [];
$("#token").value = new URLSearchParams(location.hash.slice(1)).get("token") ?? "";

function html(tag, properties, ...children) {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

function svg(tag, attributes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

function addRow(component) {
  const on = html("select", { name: "on", ariaLabel: "on" }, ...targets.map((name) => html("option", {}, name)));
  on.value = component.on;
  const inputs = Object.entries(FIELDS).map(([name, usual]) =>
    html("input", { name, ariaLabel: name, type: "number", step: "any", required: true, value: component[name] ?? usual }));
  const remove = html("button", { type: "button", onclick: () => row.remove() }, "Remove");
  const row = html("tr", { component }, ...[on, ...inputs, remove].map((cell) => html("td", {}, cell)));
  $("#components").append(row);
}

function typed() {
  const inject = [...$("#components").rows].map((row) => {
    const numbers = [...row.querySelectorAll("input")].map((input) => [input.name, input.valueAsNumber]);
    return { ...row.component, on: row.querySelector("select").value, ...Object.fromEntries(numbers) };
  });
  return { unit: $("#unit").value, frequency_hz: $("#frequency").valueAsNumber, inject };
}

async function send(values) {
  const headers = { Authorization: `Bearer ${$("#token").value}` };
  const reply = await fetch("api/values", { method: "POST", headers, body: JSON.stringify(values) }).catch(() => null);
  $("#problem").textContent = !reply ? "The test set does not answer." : reply.ok ? "" : await reply.text();
}

function diagram(side, phasors) {
  const drawing = svg("svg", { viewBox: "-120 -120 240 240", role: "img", "aria-label": `${side} phasors` },
    svg("path", { d: "M-100 0H100M0 -100V100M100 0A100 100 0 1 0 -100 0A100 100 0 1 0 100 0", fill: "none", stroke: "#dde3e9" }));
  const lines = phasors.map(([name, { pu, primary, angle_deg }]) => {
    const isVoltage = name[3] === "v";
    const largest = Math.max(1, ...phasors.filter(([other]) => other[3] === name[3]).map(([, one]) => one.pu));
    const length = (isVoltage ? 100 : 80) * pu / largest, colour = COLOURS[name[4]], turn = -angle_deg * Math.PI / 180;
    if (pu > 1e-9) {
      drawing.append(
        svg("g", { "data-phasor": name, transform: `rotate(${-angle_deg})`, stroke: colour, "stroke-width": isVoltage ? 1 : 2, fill: "none" },
          svg("path", { d: `M0 0H${length}`, "stroke-dasharray": isVoltage ? "4 3" : "none" }),
          svg("path", { d: `M${length - 6} -3L${length} 0L${length - 6} 3` })),
        svg("text", { x: (length + 10) * Math.cos(turn), y: (length + 10) * Math.sin(turn), fill: colour }, name[3].toUpperCase() + name[4]));
    }
    return `${name} ${pu.toFixed(3).padStart(7)} pu ${primary.toFixed(1).padStart(9)} ${isVoltage ? "V" : "A"} ${angle_deg.toFixed(1).padStart(6)}°`;
  });
  return html("figure", {}, drawing, html("figcaption", {}, lines.join("\n")));
}

function show(state) {
  const phasors = Object.entries(state.phasors), sides = [...new Set(phasors.map(([name]) => name.slice(0, 2)))];
  if (!targets.length) {
    targets = phasors.flatMap(([name]) => name.endsWith("a") ? [..."120a"].map((last) => name.slice(0, -1) + last) : [name]);
    [$("#unit").value, $("#frequency").value] = [state.values.unit, state.values.frequency_hz];
    state.values.inject.forEach(addRow);
  }
  $("#phasors").replaceChildren(...sides.map((side) => diagram(side, phasors.filter(([name]) => name.startsWith(`${side}.`)))));
  $("#silence").textContent = state.problem ?? "";
  $("#signals").replaceChildren(...Object.entries(state.signals).map(([name, value]) => html("span", { className: value }, name)));
  $("#changes").replaceChildren(...state.changes.slice(0, 12).map(({ signal, value, after_s }) =>
    html("li", {}, `${signal} ${value ? "rose" : "fell"} ${(after_s * 1000).toFixed(1)} ms after the values changed`)));
}

$("#add").onclick = () => addRow({ on: targets[0] });
$("#off").onclick = () => send({ ...typed(), inject: typed().inject.filter(({ on }) => on[3] === "v") });
$("#values").onsubmit = (event) => {
  event.preventDefault();
  send(typed());
};

(async function poll() {
  try {
    show(await (await fetch("api/state")).json());
  } catch {
    $("#silence").textContent = "The test set does not answer.";
  }
  setTimeout(poll, 250);
})();
