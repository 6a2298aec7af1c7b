"use strict";
// Text from the relay only ever becomes text nodes, never markup.
const PHASE_COLOURS = ["#c98500", "#1a7f37", "#cf222e"], INK = "#1c2733", FAINT = "#d5dce3";
const byId = (id) => document.getElementById(id);
const words = (name) => name.replaceAll("_", " ");

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) => fill(document.createElementNS(byId("point").namespaceURI, tag), attributes, children);
const label = (x, y, text, anchor = "start", fill = INK) => svg("text", { x, y, "font-size": 12, "text-anchor": anchor, fill }, text);
const line = (x1, y1, x2, y2, stroke = INK, width = 2, more = {}) => svg("line", { x1, y1, x2, y2, stroke, "stroke-width": width, ...more });
const ring = (cx, cy, r, stroke, width = 2) => svg("circle", { cx, cy, r, fill: "none", stroke, "stroke-width": width });

function table(id, headings, rows, empty) {
  const row = ({ cells, kind = "" }) => html("tr", { class: kind }, ...cells.map((cell) => html("td", {}, ...[cell].flat())));
  const head = rows.length ? html("tr", {}, ...headings.map((text) => html("th", {}, text))) : row({ cells: [empty], kind: "quiet" });
  const fresh = html("table", { id }, head, ...rows.map(row));
  if (!fresh.isEqualNode(byId(id))) byId(id).replaceWith(fresh); // or a link would vanish under a click
}

function drawBay(bay) {
  const parts = bay.characteristic ? [] : [line(70, 95, 70, 235)];
  const further = bay.sides.filter((side, index) => side.winding !== index);
  further.forEach((side, row) => parts.push(label(335, 44 + 16 * row, `${side.name.toUpperCase()} ${side.breaker}, ${side.currents[0][0].toFixed(0)} A`, "end")));
  bay.sides.filter((side) => !further.includes(side)).forEach((side, index) => {
    const [x, bus, breaker, end, coil] = [[70, 14, 52, 95, [70, 113]], [70, 236, 198, 155, [70, 137]], [250, 236, 198, 125, [90, 125]]][index];
    const live = side.breaker === "closed" || side.breaker === "carrying current";
    parts.push(line(x - 45, bus, x + 45, bus, INK, 4), line(x, bus, x, end));
    if (index === 2) parts.push(line(108, end, x, end));
    if (bay.characteristic) parts.push(ring(...coil, 18, bay.tripped ? "#cf222e" : INK));
    parts.push(svg("rect", { x: x - 10, y: breaker - 10, width: 20, height: 20, fill: live ? INK : "#fff", stroke: INK, "stroke-width": 2 }));
    const mean = (phasors) => phasors.reduce((sum, [size]) => sum + size / 3, 0);
    parts.push(label(x + 20, breaker - 10, `${side.name.toUpperCase()} ${side.rated_kv} kV`), label(x + 20, breaker + 5, side.breaker, "start", "#566573"));
    parts.push(label(x + 20, breaker + 20, `${mean(side.currents).toFixed(0)} A, ${(mean(side.voltages) * Math.sqrt(3) / 1000).toFixed(1)} kV`));
  });
  parts.push(label(330, 20, `${bay.frequency_hz.toFixed(2)} Hz`, "end"));
  byId("diagram").replaceChildren(...parts);
}

function drawPhasors(bay) {
  const parts = [label(170, 240, "solid: current; dashed: voltage; circle: rated", "middle", "#566573")];
  const width = 340 / bay.sides.length, radius = Math.min(80, width / 2 - 14);
  bay.sides.forEach((side, index) => {
    const x = width * (index + 0.5), y = 118, most = Math.max(1, ...side.currents.map(([size]) => size / side.rated_a));
    parts.push(ring(x, y, radius, FAINT, 1), line(x - radius, y, x + radius, y, FAINT, 1), line(x, y - radius, x, y + radius, FAINT, 1));
    parts.push(label(x, 22, side.name.toUpperCase() + (most > 1.05 ? `, currents ÷ ${most.toFixed(1)}` : ""), "middle"));
    for (const [phasors, rated, style] of [[side.voltages, side.rated_kv * 1000 / Math.sqrt(3), { "stroke-dasharray": "4 3" }], [side.currents, side.rated_a * most, {}]]) {
      phasors.forEach(([size, degrees], phase) => {
        const length = radius * Math.min(1.15, size / rated), angle = degrees * Math.PI / 180;
        parts.push(line(x, y, x + length * Math.cos(angle), y - length * Math.sin(angle), PHASE_COLOURS[phase], phasors === side.currents ? 3 : 1.3, style));
      });
    }
  });
  byId("phasors").replaceChildren(...parts);
}

function drawOperatingPoint(bay) {
  byId("operating").hidden = !bay.characteristic;
  if (!bay.characteristic) return;
  const x = (restraint) => 36 + 72 * Math.min(restraint, 4), y = (differential) => 214 - 66 * Math.min(differential, 3);
  const curve = bay.characteristic.map(([r, d]) => `${x(r)},${y(d)}`).join(" ");
  byId("point").replaceChildren(
    svg("polygon", { points: `${curve} ${x(4)},${y(3)} ${x(0)},${y(3)}`, fill: "#fdecec" }),
    svg("polyline", { points: curve, fill: "none", stroke: INK }),
    line(x(0), y(0), x(4), y(0), INK, 1), line(x(0), y(0), x(0), y(3), INK, 1),
    ...[0, 1, 2, 3, 4].map((tick) => label(x(tick), 228, tick, "middle")), ...[1, 2, 3].map((tick) => label(28, y(tick) + 4, tick, "end")),
    label(180, 245, "restraint, pu", "middle", "#566573"), label(44, 32, `differential ${Math.max(...bay.differential).toFixed(3)} pu`),
    ...bay.differential.map((d, phase) => svg("circle", { cx: x(bay.restraint[phase]), cy: y(d), r: 6 - phase, fill: PHASE_COLOURS[phase] })),
  );
}

const milliseconds = (seconds) => (seconds === null ? "–" : `${(seconds * 1000).toFixed(2)} ms`);

async function post(route) {
  const reply = await fetch(route, { method: "POST", headers: { Authorization: `Bearer ${byId("token").value}` } });
  byId("problem").textContent = reply.ok ? "" : await reply.text();
}

function showControls(bay) {
  const count = bay.page_may.includes("group") && bay.group_count > 1 ? bay.group_count : 0;
  const buttons = Array.from({ length: count }, (_, at) => html("button", { value: at + 1, ...(at + 1 === bay.group && { disabled: "" }) }, `Group ${at + 1}`));
  const fresh = html("span", { id: "groups" }, ...buttons);
  if (!fresh.isEqualNode(byId("groups"))) byId("groups").replaceWith(fresh);
  byId("reset").hidden = !(bay.latch && bay.page_may.includes("reset"));
  byId("controls").hidden = byId("reset").hidden && !count;
}

function showCondition(bay) {
  const { wear } = bay, rows = [["Clock", `${bay.clock.quality}: ${bay.clock.detail}`]];
  if ("hot_spot_c" in wear) {
    rows.push(["Hot spot, top oil", `${wear.hot_spot_c.toFixed(1)} °C, ${wear.top_oil_c.toFixed(1)} °C`]);
    rows.push(["Ageing", `${wear.ageing_rate.toPrecision(2)} times normal; ${wear.aged_h.toFixed(2)} h so far`]);
  }
  if ("through_faults" in wear) rows.push(["Through faults", `${wear.through_faults}, with ${wear.i2t_ka2s.toFixed(2)} kA²s`]);
  table("condition", [], rows.map((cells) => ({ cells })));
  const inputs = bay.inputs.map((one) => ({ cells: [one.name, one.state], kind: one.state === "good" ? "" : "alarm" }));
  const results = Object.entries(bay.results).map(([name, value]) => ({ cells: [name, String(value ?? "unknown")] }));
  byId("subscribed").hidden = !inputs.length && !results.length;
  table("inputs", ["Name", "State"], [...inputs, ...results], "None.");
}

function show(state) {
  const chooser = byId("bay");
  if (chooser.length !== state.bays.length) chooser.replaceChildren(...state.bays.map((bay) => html("option", {}, bay.name)));
  chooser.hidden = state.bays.length < 2;
  const bay = state.bays[chooser.selectedIndex], events = state.events.filter((event) => event.bay === bay.name);
  const clock = (event) => event.time.slice(0, 23).replace("T", " "), trip = events.find((event) => event.category === "trip");
  const recent = trip && Date.parse(state.time) - Date.parse(trip.time) < 30000;
  const status = bay.tripped ? "tripped" : bay.protecting ? "protecting" : "not protecting";
  byId("status").textContent = `${bay.name}: ${status}` + (trip ? `. Last trip: ${words(trip.name)}, ${trip.phases}, at ${clock(trip).slice(11)} UTC` : "");
  byId("banner").className = `banner ${bay.tripped || recent ? "trip" : bay.alarms.length || !bay.protecting ? "alarm" : ""}`;
  byId("nameplate").textContent = `${bay.nameplate} · mode ${bay.mode}${bay.group_count > 1 ? ` · group ${bay.group}` : ""} · settings ${bay.settings_hash}`;
  byId("functions").replaceChildren(...Object.entries(bay.functions).map(([name, kind]) => html("span", { class: `lamp ${kind}`, title: kind }, words(name))));
  showControls(bay); showCondition(bay);
  drawBay(bay); drawPhasors(bay); drawOperatingPoint(bay);
  table("streams", ["svID", "State", "Sync", "Samples", "Lost", "Delay", "Jitter"], bay.streams.map((s) => ({ cells: [s.sv_id, s.state + (s.in_use ? "" : ", not in use"), s.smp_synch, s.received, s.lost, (s.delay_is_exact ? "" : "≈ ") + milliseconds(s.delay_s), milliseconds(s.jitter_s)], kind: s.state === "good" ? "" : "alarm" })), "None.");
  table("alarms", ["Alarm", "Cause"], bay.alarms.map((alarm) => ({ cells: [words(alarm.kind), alarm.detail], kind: "alarm" })), "None.");
  const link = (record, kind) => html("a", { href: `records/${encodeURIComponent(record.name)}.${kind}` }, kind === "html" ? "report" : `.${kind}`);
  const records = state.records.filter((record) => record.name.includes(`-${bay.name}-`)).slice(0, 20);
  table("records", ["Record", "Open"], records.map((r) => ({ cells: [r.name, ["html", "cfg", "dat"].filter((kind) => r.files.includes(kind)).map((kind) => link(r, kind))] })), "None yet.");
  const detail = (event) => event.detail || Object.entries(JSON.parse(event.measured)).map((pair) => pair.join(" ")).join(", ");
  table("events", ["UTC", "Event", "Name", "Phases", "Detail"], events.slice(0, 40).map((e) => ({ cells: [clock(e), e.category, words(e.name), e.phases, detail(e)], kind: e.category })), "None yet.");
}

byId("token").value = new URLSearchParams(location.hash.slice(1)).get("token") ?? "";
byId("reset").onclick = () => post(`api/reset/${byId("bay").value}`);
byId("controls").onclick = ({ target }) => target.matches("#groups button") && post(`api/group/${byId("bay").value}/${target.value}`);

(async function poll() {
  let state;
  try {
    state = await (await fetch("api/state")).json();
  } catch {
    byId("status").textContent = "The station does not answer. The values below are old.";
    byId("banner").className = "banner alarm";
  }
  setTimeout(poll, 300);
  if (state) show(state);
})();
