import { documentLink } from "./document.js";
import { ago, ask, button, counted, element, empty, number, pill, show, toast, withCode } from "./parts.js";
import { tryInWorkbench } from "./workbench.js";

export async function showFailures(view, status, refresh) {
  const groups = await ask("failures");
  const halted = status.jobs.filter((job) => job.condition === "halted").map(({ job, reason }) => ({ job, reason }));

  async function recover(action, which, said) {
    const { count } = await ask(action, which);
    toast(said(count));
    view.querySelectorAll("[data-edited]").forEach((text) => delete text.dataset.edited);
    await refresh();
  }

  const actions = (which, count, suffix = "") => [
    button(`Retry${suffix}`, () => recover("retry", which, (done) => `Retrying ${counted(done, "document")}.`)),
    button(`Discard${suffix}`, async () => {
      if (confirm(`Discard ${counted(count, "change")} for good? The tables keep what they have.`)) {
        await recover("discard", which, (done) => `Discarded ${counted(done, "document")}.`);
      }
    }, "button.danger"),
  ];

  show(view, [groups, halted], () => [
    halted.map(({ job, reason }) => element("div.card", {},
      element("div.bar", {},
        element("h2", {}, `Job ${job}`),
        pill("bad", "halted"),
        button("Resume", () => recover("resume", { job }, () => `Resumed ${job}.`), "button.primary")),
      element("div.quiet.fields", {}, withCode(reason)))),
    groups.map((group) => groupCard(group, actions, refresh)),
    !groups.length && empty("No document has failed", "One that does stays here, with its reason, until it is retried, discarded or replaced."),
  ]);
}

function groupCard({ job, column, cause, count, documents }, actions, refresh) {
  return element("div.card", {},
    element("div.bar", {},
      column && pill("bad", column),
      element("h2", {}, cause),
      element("span.quiet", {}, `${counted(count, "document")} in ${job}`),
      count > 1 && element("div.bar", {}, actions({ job, column, cause }, count, " all"))),
    documents.map((failure) => failureRow(job, failure, actions, refresh)),
    count > documents.length && element("div.failure.quiet", {}, `And ${number(count - documents.length)} more.`));
}

function failureRow(job, { doc_id, error, attempts, at }, actions, refresh) {
  const opened = element("div");
  async function toggle() {
    if (opened.firstChild) return opened.replaceChildren();
    opened.append(editor(job, doc_id, await ask(`failure?${new URLSearchParams({ job, doc_id })}`), refresh));
  }
  return element("div.failure", {},
    element("div.bar", {},
      element("div.grow", {},
        element("div", {}, documentLink(doc_id, job), element("span.quiet", {}, " failed ", ago(at), `, after ${counted(Math.max(1, attempts), "attempt")}`)),
        element("div.quiet", {}, error)),
      button("Document", toggle),
      actions({ job, doc_id }, 1)),
    opened);
}

function editor(job, doc_id, { body, change }, refresh) {
  if (!change) return element("pre", {}, body ?? "The outbox has no body for it.");
  const text = element("textarea", { spellcheck: "false", wrap: "off", "aria-label": `The body of ${doc_id}` }, body);
  text.addEventListener("input", () => (text.dataset.edited = ""));
  async function saveAndRetry() {
    await ask("edit", { job, doc_id, change, document: text.value });
    toast(`Saved and retrying ${doc_id}.`);
    panel.remove();
    await refresh();
  }
  const panel = element("div", {},
    text,
    element("div.bar.fields", {},
      button("Save and retry", saveAndRetry, "button.primary"),
      button("Open in the workbench", async () => {
        const { mapping } = await ask("match", { job, doc_id, document: text.value });
        tryInWorkbench(job, mapping, text.value);
      }),
      element("span.quiet", {}, "An edit changes the tables, and not the source. Its next revision there replaces it.")));
  return panel;
}
