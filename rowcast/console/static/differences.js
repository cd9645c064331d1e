import { documentLink } from "./document.js";
import { ago, ask, element, empty, notice, number, pill, show, table } from "./parts.js";

const TONES = { open: "bad", accepted: "warn", mended: "good", gone: "good" };

export const proofSummary = ({ job, proof }) => element("p.quiet", {}, `Job ${job} ${proof.summary}`);

export async function showDifferences(view, status) {
  const { differences, denied } = await ask("differences");
  const jobs = status.jobs.filter((job) => job.proof);
  const shown = jobs.map(({ job, proof }) => [job, proof.summary, proof.open, proof.error]);
  show(view, [differences, denied, shown], () => [
    denied && notice("warn", "This role cannot list the differences. Grant it SELECT on `rowcast.differences`."),
    jobs.map((job) => jobCard(job, differences.filter((each) => each.job === job.job))),
    !jobs.length && !denied && empty("Nothing has been checked", "A running job that fills tables compares them with its source."),
  ]);
}

function jobCard(job, differences) {
  const { open, error } = job.proof;
  const more = open - differences.filter((each) => each.state === "open").length;
  return element("div.card", {},
    element("div.bar", {}, element("h2", {}, job.job), open > 0 && pill("bad", `${number(open)} open`)),
    proofSummary(job),
    error && notice("warn", `The full pass cannot go on: ${error}`),
    open > 0 && notice("warn", "`rowcast status` says how to mend or accept them."),
    differences.length > 0 && table(["State", "Document or table", "What is wrong", "Found", "Why it is not mended"], differences.map(row)),
    more > 0 && element("div.quiet", {}, `The table rowcast.differences has ${number(more)} more that are open.`));
}

function row({ job, state, kind, doc_id, table_name, row_key, detail, found_by, found_at, not_repaired }) {
  const subject = doc_id === null ? element("span.mono", {}, `${table_name} ${row_key ?? ""}`) : documentLink(doc_id, job);
  return [
    pill(TONES[state], state),
    subject,
    element("span.wrap", {}, `${kind}: ${detail}`),
    element("span", {}, ago(found_at), `, by a ${found_by}`),
    state === "open" && element("span.wrap", {}, not_repaired),
  ];
}
