"use strict";
// The table of cells. The data reaches the page only as text nodes, never as markup.
const data = JSON.parse(document.getElementById("data").textContent);
const PAGE_ROWS = 50;
const PRINTED_ROWS = 500;
const AXIS_CHARACTERS = 75; // that fit under a plot
const FILTERS = ["decision", "grade", "model"];
const typical = new Map(data.typical);
const collator = new Intl.Collator("en", { numeric: true });
const byId = (id) => document.getElementById(id);
const body = byId("table").tBodies[0];
const headings = [...document.querySelectorAll("[data-column]")];

const rows = data.columns.cell_id.map((_, index) => {
  const row = { open: false };
  for (const [name, values] of Object.entries(data.columns)) row[name] = values[index];
  row.words = [row.cell_id, row.source, row.reason].join("\n").toLowerCase();
  return row;
});
const view = { sorted: rows, matching: rows, page: 0 };

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
const fixed = (value, scale, digits) => (value === null ? "–" : (value * scale).toFixed(digits));
const grouped = (count) => count.toLocaleString("en");
const shade = (row) => (data.decisions.includes(row.decision) ? row.decision : "rejected");
const scale = (low, high, from, to) => (value) =>
  high === low ? (from + to) / 2 : from + ((value - low) / (high - low)) * (to - from);
const trace = (values, x, y) => "M" + values.map((v, n) => `${x(n).toFixed(1)} ${y(v).toFixed(1)}`).join("L");
const presentPoints = (values) => values.flatMap((value, point) => (value === null ? [] : [point]));

function interval(row) {
  if (row.soh === null || row.soh_low === null || row.soh_high === null) return "";
  const [low, high] = data.range;
  const x = (soh) => scale(low, high, 4, 96)(Math.min(high, Math.max(low, soh)));
  const width = Math.max(x(row.soh_high) - x(row.soh_low), 0);
  const picture = svg("svg", { viewBox: "0 0 100 18", "aria-hidden": true },
    svg("path", { class: "grid", d: "M0 9H100" }),
    svg("rect", { class: "band", x: x(row.soh_low), y: 5, width, height: 8, rx: 2 }),
    svg("path", { class: "threshold", d: `M${x(data.threshold)} 0V18` }),
    svg("circle", { cx: x(row.soh), cy: 9, r: 3 }));
  return html("div", { class: "interval" }, picture, `${fixed(row.soh_low, 100, 1)}–${fixed(row.soh_high, 100, 1)}`);
}

const life = (row) =>
  row.life_cycles === null ? "–" : `${row.life_cycles}\u00a0(${row.life_low}–${row.life_high})`;

function sparkline(row) {
  const volts = row.curve.filter((value) => value !== null);
  if (volts.length < 2) return "";
  const d = trace(volts, scale(0, volts.length - 1, 1, 79), scale(Math.min(...volts), Math.max(...volts), 21, 1));
  return svg("svg", { class: "spark", viewBox: "0 0 80 22", "aria-hidden": true }, svg("path", { class: "line", d }));
}

// A plot of voltages against names, with a dotted line to compare them with, if there is one.
function voltagePlot(names, volts, dotted, label) {
  const [low, high] = [Math.min(...volts, ...dotted), Math.max(...volts, ...dotted)];
  const [x, y] = [scale(0, names.length - 1, 78, 560), scale(low, high, 172, 12)];
  const picture = svg("svg", { class: "curve", viewBox: "0 0 600 200", role: "img", "aria-label": label });
  for (const level of new Set([0, 1, 2, 3, 4].map((step) => low + (step * (high - low)) / 4))) {
    picture.append(svg("path", { class: "grid", d: `M56 ${y(level)}H590` }),
      svg("text", { x: 50, y: y(level) + 4, "text-anchor": "end" }, `${level.toFixed(3)} V`));
  }
  if (dotted.length) picture.append(svg("path", { class: "typical", d: trace(dotted, x, y) }));
  picture.append(svg("path", { class: "line", d: trace(volts, x, y) }));
  const longestName = Math.max(...names.map((name) => name.length));
  const every = Math.ceil((names.length * (longestName + 1)) / AXIS_CHARACTERS);
  names.forEach((name, n) => {
    picture.append(svg("circle", { cx: x(n), cy: y(volts[n]), r: 3 }, svg("title", {}, `${name}: ${volts[n]} V`)));
    if (n % every === 0) picture.append(svg("text", { x: x(n), y: 194, "text-anchor": "middle" }, name));
  });
  return picture;
}

function curve(row) {
  const points = presentPoints(row.curve);
  if (!points.length) return html("p", { class: "muted" }, "No curve was recorded.");
  const volts = points.map((point) => row.curve[point]);
  const rises = points.map((point) => typical.get(row.model)?.[point] ?? null);
  const usual = rises.includes(null) ? [] : rises.map((rise) => volts[0] + rise - rises[0]);
  const picture = voltagePlot(points.map((point) => data.points[point]), volts, usual, "Voltage at each point of the test");
  const key = "Dotted: the median repurposed cell of this batch, moved to the same starting voltage.";
  return html("div", {}, picture, html("p", { class: "note" }, usual.length ? key : ""), restedCurve(row));
}

function restedCurve(row) {
  const points = presentPoints(row.rested ?? []);
  if (!points.length) return "";
  const title = "Estimated rested voltage against charge, in % of nominal capacity";
  const picture = voltagePlot(points.map((point) => `${data.charges[point]} %`), points.map((point) => row.rested[point]), [], title);
  return html("div", { class: "rested" }, picture, html("p", { class: "note" }, `${title}. ${data.restedMeaning}.`));
}

const isMeasured = (row) => data.life || row.basis === "measured";
const isProvisional = (row) => row.final === false && ["repurpose", "recycle"].includes(row.decision);

function health(row) {
  if (row.soh === null) return "";
  const soh = `${fixed(row.soh, 100, 1)} %`;
  return isMeasured(row) ? `${soh} (measured)` :
    `${soh} (90 % interval: ${fixed(row.soh_low, 100, 1)} to ${fixed(row.soh_high, 100, 1)} %)`;
}

const facts = (named) => html("dl", {}, ...Object.entries(named)
  .flatMap(([name, value]) => (value ? [html("dt", {}, name), html("dd", {}, value)] : [])));

function detail(row) {
  const drawn = headings.some((heading) => heading.dataset.column === "curve") ? [curve(row)] : [];
  const model = row.basis === undefined ? "Grader" : "Product";
  const told = facts({ "State of health": health(row), Reason: row.reason, File: row.source, [model]: row.model });
  return html("tr", { class: `detail ${shade(row)}` },
    html("td", { colspan: headings.length }, html("div", {}, ...drawn, told)));
}

// A rounded 0 or 100 would claim a certainty that no estimate has.
const chance = (row) => row.p_repurpose === null || row.basis === "measured" || row.decision === "quarantine" ? "–" :
  row.p_repurpose > 0.99 ? ">99" : row.p_repurpose < 0.01 ? "<1" : fixed(row.p_repurpose, 100, 0);

// What each column shows of a row.
const SHOWN = {
  decision: (row) => html("span", {}, html("span", { class: "dot" }, row.decision),
    isProvisional(row) ? html("small", { class: "muted" }, " provisional") : ""),
  grade: (row) => row.grade,
  basis: (row) => (row.soh === null ? "" : row.basis),
  soh: (row) => fixed(row.soh, 100, 1),
  soh_low: (row) => (isMeasured(row) ? "" : interval(row)),
  life_cycles: life,
  capacity_ah: (row) => (row.basis === "estimated" && row.capacity_ah !== null ? "about " : "") + fixed(row.capacity_ah, 1, 2),
  resistance_ohm: (row) => fixed(row.resistance_ohm, 1000, 2),
  p_repurpose: chance,
  curve: sparkline,
  reason: (row) => row.reason,
};

function entry(row, heading) {
  const key = heading.dataset.column;
  const shown = SHOWN[key](row);
  if (key === "reason") return html("td", { class: "reason whole-line" }, shown);
  // On a narrow screen the headings are gone, so a figure carries its own, and a blank is left out.
  const label = ["decision", "basis", "curve"].includes(key) ? {} : { "data-label": heading.textContent };
  return html("td", { class: heading.className + (["", "–"].includes(shown) ? " blank" : ""), ...label }, shown);
}

function lines(row) {
  const opener = html("button", { type: "button", "aria-expanded": row.open }, row.cell_id || "(no id)");
  const line = html("tr", { class: `row ${shade(row)}${row.open ? " open" : ""}` },
    html("th", { scope: "row" }, opener), ...headings.slice(1).map((heading) => entry(row, heading)));
  line.addEventListener("click", () => {
    row.open = line.classList.toggle("open");
    opener.setAttribute("aria-expanded", row.open);
    if (row.open) line.after(detail(row));
    else line.nextElementSibling.remove();
  });
  return row.open ? [line, detail(row)] : [line];
}

function show(page) {
  const total = view.matching.length;
  const [first, last] = [page * PAGE_ROWS, Math.min((page + 1) * PAGE_ROWS, total)];
  view.page = page;
  body.replaceChildren(...view.matching.slice(first, last).flatMap(lines));
  byId("count").textContent = total ? `${grouped(first + 1)}–${grouped(last)} of ${grouped(total)}` : `No ${data.unit} matches`;
  byId("previous").disabled = page === 0;
  byId("next").disabled = last === total;
}

const searched = () => byId("search").value.trim().toLowerCase();
const chosen = () => FILTERS.map((name) => [name, byId(`filter-${name}`).value]).filter(([, value]) => value);

const isSearched = (row) => searched() !== "" && row.cell_id.toLowerCase() === searched();

function filter() {
  const [words, wanted] = [searched(), chosen()];
  const matching = view.sorted.filter((row) => row.words.includes(words) && wanted.every(([name, value]) => row[name] === value));
  view.matching = [...matching.filter(isSearched), ...matching.filter((row) => !isSearched(row))];
  show(0);
  showFound(false);
}

// At a glance, a provisional verdict must not look like one to act on.
function verdict(row) {
  const waits = isProvisional(row);
  const state = waits ? `Provisional: likely ${row.decision}` : row.final ? "Final" :
    row.test_order ? `Number ${row.test_order} to test next` : "";
  return html("div", { class: `verdict ${waits ? "retest" : shade(row)}` },
    html("p", { class: "id" }, row.cell_id), html("p", { class: "decision" }, waits ? "wait" : row.decision), html("p", { class: "state" }, state),
    facts({ "State of health": row.decision === "quarantine" ? "" : health(row), Grade: row.grade, Reason: row.reason }));
}

// The verdict of the cell whose id is in the search box. Once it is entered, an unknown id is told too.
function showFound(entered) {
  const found = data.unit === "cell" ? rows.filter(isSearched).map(verdict) : [];
  if (entered && searched() && !found.length && data.unit === "cell") {
    const others = view.matching.length ? `${grouped(view.matching.length)} rows of the table hold this text.` : "";
    found.push(html("div", { class: "verdict rejected" }, html("p", { class: "id" }, byId("search").value),
      html("p", { class: "decision" }, "not listed"), html("p", { class: "state" }, others)));
  }
  byId("found").replaceChildren(...found);
  byId("found").hidden = !found.length;
}

// A barcode scanner is a keyboard: it types the id, wherever the cursor is, and then Enter or Tab.
function takeScan(event) {
  const box = byId("search");
  if (event.target === box && ["Enter", "Tab"].includes(event.key)) {
    showFound(true);
    box.select(); // so that the next scan replaces this one
  } else if (event.target !== box && /^\S$/.test(event.key) && !(event.ctrlKey || event.metaKey || event.altKey)) {
    box.focus();
    box.select();
  }
}

function sort(heading) {
  const key = heading.dataset.key;
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  document.querySelector("[aria-sort]")?.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  const blank = (row) => row[key] === null || row[key] === "";
  const compare = (a, b) => (typeof a === "string" ? collator.compare(a, b) : a - b);
  const filled = view.sorted.filter((row) => !blank(row)).sort((a, b) => sign * compare(a[key], b[key]));
  view.sorted = filled.concat(view.sorted.filter(blank));
  filter();
}

function showForPrint() {
  const printed = view.matching.slice(0, PRINTED_ROWS);
  const terms = [searched(), ...chosen().map(([, value]) => value)].filter(Boolean);
  body.replaceChildren(...printed.flatMap(lines));
  byId("printed").textContent = `${grouped(printed.length)} of ${grouped(view.matching.length)} rows` +
    (terms.length ? `, filtered by: ${terms.join(", ")}.` : ".") +
    (printed.length < view.matching.length ? " Filter the table to print others; the grades file lists them all." : "");
}

for (const name of FILTERS) {
  const select = byId(`filter-${name}`);
  const values = [...new Set(data.columns[name])].filter(Boolean).sort(collator.compare);
  select.append(...values.map((value) => new Option(value, value)));
  select.hidden = name === "model" && values.length < 2;
  select.addEventListener("change", filter);
}
for (const heading of document.querySelectorAll("[data-key]")) heading.addEventListener("click", () => sort(heading));
byId("search").addEventListener("input", filter);
addEventListener("keydown", takeScan);
byId("scan")?.querySelector("input").focus();
byId("previous").addEventListener("click", () => show(view.page - 1));
byId("next").addEventListener("click", () => show(view.page + 1));
addEventListener("beforeprint", showForPrint);
addEventListener("afterprint", () => show(view.page));
filter();
