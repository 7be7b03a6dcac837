// The interactive table of rules. Users' text enters the page only as text nodes, never as HTML.
const FIRST_ROWS = 25;
const TICKED = "ticked";
const root = document.getElementById("explorer");
const control = (name) => document.getElementById(`explorer-${name}`);
const { rules, statistics, periods, models } = JSON.parse(control("data").textContent);
const cells = models.filter((model) => model.weight !== null);
const tickedRules = new Set();
const tickedCells = new Set(cells);
const sorting = { key: null, sign: 1 };
let showsEveryRow = false;

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function tickBox(set, member, afterwards) {
  const box = element("input", { type: "checkbox", checked: set.has(member) });
  box.onchange = () => {
    if (box.checked) set.add(member);
    else set.delete(member);
    afterwards();
  };
  return box;
}

// A tie goes to the even digit, as it does in the report's other tables.
function rounded(value, figures) {
  const [digits, power] = value.toExponential(30).split("e");
  const end = digits.indexOf(".") + figures;
  const isTieAfterEven = /^[02468]50*$/.test(digits.slice(end - 1));
  return String(Number(isTieAfterEven ? `${digits.slice(0, end)}e${power}` : value.toPrecision(figures)));
}

const total = (values) => (values.includes(null) ? null : values.reduce((sum, value) => sum + value, 0));
const weightedCells = () => cells.filter((cell) => tickedCells.has(cell) && cell.weight > 0);

// A value is null if it is unknown, and undefined if it cannot be pooled from the cells' summaries.
function estimate(column, rule) {
  const of = (model) => ({ value: model.values[column][rule], error: model.errors[column][rule] });
  if (control("model").value !== TICKED) return of(models[control("model").value]);
  const chosen = weightedCells();
  if (chosen.length === 1) return of(chosen[0]);
  if (chosen.length === cells.filter((cell) => cell.weight > 0).length) return of(models[0]);
  const weight = total(chosen.map((cell) => cell.weight));
  const weighted = (pick) => chosen.map((cell) => (pick(cell) === null ? null : (pick(cell) * cell.weight) / weight));
  if (statistics[column].is_mean) {
    const errors = weighted((cell) => of(cell).error);
    const error = errors.includes(null) ? null : Math.hypot(...errors);
    return { value: total(weighted((cell) => of(cell).value)), error };
  }
  if (chosen[0].yearly[column] === null) return { value: undefined, error: null };
  const chances = chosen[0].yearly[column][rule].map((_, year) =>
    total(weighted((cell) => cell.yearly[column][rule][year])),
  );
  return { value: chances.includes(null) ? null : Math.max(...chances), error: null };
}

function visibleRules() {
  const text = control("text").value.trim().toLowerCase();
  const isPool = control("model").value === TICKED;
  const wasRun = (rule) => (isPool ? weightedCells().length > 0 : models[control("model").value].was_run[rule]);
  const shown = [...rules.keys()].filter(
    (rule) =>
      wasRun(rule) &&
      rules[rule].name.toLowerCase().includes(text) &&
      (rules[rule].passed || !control("passed").checked) &&
      (tickedRules.has(rule) || !control("ticked").checked),
  );
  if (sorting.key === null) return shown;
  if (typeof sorting.key === "string") {
    const words = (rule) => rules[rule][sorting.key];
    return shown.sort((a, b) => sorting.sign * words(a).localeCompare(words(b), "en", { numeric: true }));
  }
  const values = new Map(shown.map((rule) => [rule, estimate(sorting.key, rule).value ?? null]));
  const isUnknown = (rule) => values.get(rule) === null; // These come last, whichever way it is sorted.
  return shown.sort((a, b) => isUnknown(a) - isUnknown(b) || sorting.sign * (values.get(a) - values.get(b)));
}

function heading(label, key) {
  const button = element("button", { type: "button", id: `explorer-sort-${key}` }, label);
  button.onclick = () => {
    sorting.sign = sorting.key === key ? -sorting.sign : 1;
    sorting.key = key;
    change();
    control(`sort-${key}`).focus();
  };
  const made = element("th", { scope: "col", className: key === "verdict" ? "verdict" : "" }, button);
  if (sorting.key === key) made.setAttribute("aria-sort", sorting.sign > 0 ? "ascending" : "descending");
  return made;
}

function numberCell({ value, error }) {
  if (value === undefined) return element("td", {}, "n/a");
  if (value === null) return element("td", {}, "unknown");
  const text = rounded(value, Math.abs(value) >= 0.1 ? 3 : 2);
  return element("td", {}, text, ...(error === null ? [] : [" ", element("small", {}, `± ${rounded(error, 2)}`)]));
}

// On a phone, each cell stands under its own label.
function labelled(cell, label) {
  cell.dataset.label = label;
  return cell;
}

function row(rule, place, columns) {
  const { name, description, verdict, reason, is_too_close } = rules[rule];
  const box = tickBox(tickedRules, rule, () => control("ticked").checked && change());
  return element(
    "tr",
    { className: place >= FIRST_ROWS && !showsEveryRow ? "later" : "" },
    element("th", { scope: "row", title: description }, element("label", {}, box, name)),
    element("td", { className: is_too_close ? "verdict close" : "verdict" }, verdict, element("small", {}, reason)),
    ...columns.map((column) => labelled(numberCell(estimate(column, rule)), statistics[column].label)),
  );
}

function caption(shown) {
  const sentences = [`${shown.length} of ${rules.length} rules.`, `${periods[control("period").value].title}.`];
  if (control("model").value !== TICKED) {
    const model = models[control("model").value];
    sentences.push(`${model.name}.`, model.was_run.includes(false) ? "Only the rules that passed were run on it." : "");
  } else if (weightedCells().length === 0) {
    sentences.push("Tick at least one operating model that has a weight.");
  } else {
    sentences.push(
      `Pooled by weight: ${weightedCells().map((cell) => cell.name).join("; ")}.`,
      "For part of the grid, a median (n/a) and the error of risk 3 cannot be worked out here.",
    );
  }
  if (control("model").value !== "0") sentences.push(`The verdicts are still those of: ${models[0].name}.`);
  return sentences.join(" ");
}

function draw() {
  const { columns } = periods[control("period").value];
  const shown = visibleRules();
  const headings = columns.map((column) => heading(statistics[column].label, column));
  control("table").replaceChildren(
    element("thead", {}, element("tr", {}, heading("Rule", "name"), heading("Verdict", "verdict"), ...headings)),
    element("tbody", {}, ...shown.map((rule, place) => row(rule, place, columns))),
  );
  control("caption").textContent = caption(shown);
  control("cells").hidden = control("model").value !== TICKED;
  control("more").hidden = showsEveryRow || shown.length <= FIRST_ROWS;
  control("more").textContent = `Show the other ${shown.length - FIRST_ROWS} rules`;
}

// Once the reader has changed the table, it is printed too.
function change() {
  root.classList.add("changed");
  draw();
}

control("model").append(...models.map((model, place) => new Option(model.name, place)));
if (cells.length > 1) control("model").add(new Option("The operating models that I tick", TICKED), 1);
control("period").append(...periods.map((period, place) => new Option(period.title, place)));
control("cells").append(...cells.map((cell) => element("label", {}, tickBox(tickedCells, cell, change), cell.name)));
control("passed").checked = rules.length > FIRST_ROWS && rules.some((rule) => rule.passed);
control("text").oninput = change;
for (const name of ["model", "period", "passed", "ticked"]) control(name).onchange = change;
control("more").onclick = () => {
  showsEveryRow = true;
  draw();
};
draw();
root.classList.add("running");
