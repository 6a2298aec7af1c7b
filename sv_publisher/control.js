"use strict";
const byId = (id) => document.getElementById(id);
const make = (tag, textContent, className = "") => Object.assign(document.createElement(tag), { textContent, className });
byId("token").value = new URLSearchParams(location.hash.slice(1)).get("token") ?? "";

async function fire(name) {
  const headers = { Authorization: `Bearer ${byId("token").value}` };
  const reply = await fetch(`api/fire/${name}`, { method: "POST", headers });
  byId("problem").textContent = reply.ok ? "" : await reply.text();
}

function show(state) {
  const breakers = Object.entries(state.breakers_closed).map(([side, on]) => `${side.toUpperCase()} breaker ${on ? "closed" : "open"}`);
  const relay = state.relay_heard ? "The relay's GOOSE is heard." : "No relay has been heard.";
  byId("status").textContent = `${state.running ? "Running" : "Finished"} ${state.scenario}. ${breakers.join(", ")}. ${relay}`;
  for (const [name, description] of byId("scenarios").children.length ? [] : Object.entries(state.scenarios)) {
    const button = Object.assign(make("button", ""), { name, onclick: () => fire(name) });
    button.append(make("b", name), make("small", description));
    byId("scenarios").append(button);
  }
  for (const button of byId("scenarios").children) button.disabled = state.running;
  byId("results").replaceChildren(...state.results.map((r) => make("li", `${r.scenario}: ${r.verdict}`, r.passed ? "passed" : "failed")));
}

(async function poll() {
  try {
    show(await (await fetch("api/state")).json());
  } catch {
    byId("status").textContent = "The simulator does not answer.";
  }
  setTimeout(poll, 400);
})();
