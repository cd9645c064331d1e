import { ask, button, counted, element, notice, number, onClick, pill, sqlValue, table, toast } from "./parts.js";

const field = (id) => document.getElementById(id);
let file = { name: "mapping.json" };
let files = [];
let chosenEngine;

export async function openWorkbench() {
  const given = () => ({ job: file.job, mapping: field("mapping").value, document: field("document").value });
  const showError = (error) => field("result").replaceChildren(notice("bad", error.message));

  onClick(field("validate"), async () => showResult(await ask("validate", given())), showError);
  onClick(field("sample"), async () => (field("document").value = (await ask("sample", given())).document), showError);
  onClick(field("infer"), async () => {
    const { mapping } = await ask("infer", given());
    if (mayReplace()) open({ name: "mapping.json", job: file.job, text: mapping });
  }, showError);
  onClick(field("download"), () => {
    const href = URL.createObjectURL(new Blob([field("mapping").value], { type: "application/json" }));
    element("a", { href, download: file.name }).click();
  });

  ({ files, engine: chosenEngine } = await ask("mappings").catch((error) => (toast(error.message), { files: [] })));
  if (!files.length) return;
  field("files").append(...files.map(({ name }) => element("option", {}, name)));
  field("files").hidden = false;
  field("files").addEventListener("change", ({ target }) => mayReplace() && open(files[target.selectedIndex]));
  open(files[0]);
}

// `mapping` is the stored one that takes the document, if there is one.
export function tryInWorkbench(job, mapping, text) {
  if (mapping && mayReplace()) {
    open({ job, ...mapping });
    field("files").selectedIndex = files.findIndex((each) => each.job === job && each.name === mapping.name);
  }
  field("document").value = text;
  location.hash = "#workbench";
  if (mapping) field("validate").click();
}

function open(next) {
  file = next;
  field("mapping").value = next.text;
  file.opened = field("mapping").value;
}

const mayReplace = () => field("mapping").value === (file.opened ?? "") || confirm("Replace the mapping that you edited?");

function showResult({ problems, trial, engines }) {
  const valid = !problems.some((problem) => problem.fatal);
  const works = trial && !trial.error;
  field("result").replaceChildren(...[
    problems.map(({ place, message, fatal }) => notice(fatal ? "bad" : "warn", place ? `${place}: ${message}` : message)),
    valid && !trial && notice("good", "The mapping is valid. Give it a document to see its rows."),
    trial?.error && notice("bad", `The document fails: ${trial.error}`),
    works && [
      trial.hints.map((hint) => notice("warn", hint)),
      element("div.card", {}, element("h2", {}, "Rows"), relations(trial.tables, null)),
      element("div.card", {},
        element("h2", {}, "Unmapped fields"),
        element("div.bar.fields", {}, trial.unmapped.length
          ? trial.unmapped.map((path) => pill("warn", path))
          : element("span.quiet", {}, "None: a column takes every field."))),
      sqlCard(engines),
    ],
  ].flat(2).filter(Boolean));
}

function relations(tables, parent) {
  return tables.filter((each) => each.parent === parent).map(({ name, link, columns, rows, count }) =>
    element("div.relation", {},
      element("div.bar", {},
        element("h3", {}, name),
        pill("busy", counted(count, "row")),
        link && element("span.quiet", {}, `child of ${parent}: ${link}`)),
      table(columns, rows.map((row) => row.map(sqlValue))),
      relations(tables, name)));
}

function sqlCard(engines) {
  const { name, statements, unbatched, error } = engines.find((each) => each.name === chosenEngine) ?? engines[0];
  const tabs = engines.map((engine) => {
    const tab = button(engine.title, () => {
      chosenEngine = engine.name;
      card.replaceWith(sqlCard(engines));
    });
    tab.ariaPressed = String(engine.name === name);
    return tab;
  });
  const summary = `batched ${number(unbatched)} → ${counted(statements.length, "statement")}`;
  const card = element("div.card", {},
    element("div.bar", {}, element("h2", {}, "SQL ", !error && pill("good", summary)), tabs),
    error && element("div.statement", {}, notice("bad", error)),
    statements.map(({ sql, rows }) =>
      element("div.statement", {}, rows > 1 && pill("busy", `${number(rows)} rows batched`), element("pre", {}, sql))));
  return card;
}
