import { ask, element, empty, notice, pill, counted, sqlValue, table } from "./parts.js";

export const documentLink = (doc_id, job) =>
  element("a.mono", { href: `#document?${new URLSearchParams({ doc_id, ...(job && { job }) })}` }, doc_id);

export async function showDocument(view, query) {
  const doc_id = query.get("doc_id");
  document.getElementById("search").value = doc_id ?? "";
  view.replaceChildren(element("p.quiet", {}, "Looking…"));
  const reports = doc_id ? await ask(`document?${query}`) : [];
  view.replaceChildren(...(reports.length ? reports.map((report) => card(doc_id, report)) : [empty("Nothing to show", "Search for a document's id once a job has run.")]));
}

function card(doc_id, { job, summary, matches, outbox = [], requested = [], difference, places, tables }) {
  const failed = outbox.at(-1)?.state === "failed";
  const tone = failed ? "bad" : outbox.length || requested.length ? "busy" : matches && difference?.state !== "open" ? "good" : "warn";
  const rows = places.map(([place, state, rev, note]) => [place, state, element("span.mono", {}, rev), element("span.wrap", {}, note)]);
  return element("div.card", {},
    element("div.bar.heading", {}, element("h2", {}, doc_id), element("span.quiet", {}, `job ${job}`)),
    notice(tone, failed ? `${summary} See \`rowcast failed\`.` : summary),
    rows.length > 0 && table(["Place", "State", "Revision", "Note"], rows),
    tables.map(({ name, columns, rows, count }) =>
      element("div.relation", {},
        element("div.bar", {}, element("h3", {}, name), pill("busy", counted(count, "row"))),
        count > 0 && table(columns, rows.map((row) => row.map(sqlValue))))));
}
