import { ask, button, counted, element, empty, number, pill, show, toast, withCode } from "./parts.js";

export async function showFailures(view, status, refresh) {
  const groups = await ask("failures");
  const halted = status.jobs.filter((job) => job.state === "halted").map(({ job, reason }) => ({ job, reason }));

  async function recover(action, which, said) {
    const { count } = await ask(action, which);
    toast(said(count));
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
    groups.map((group) => groupCard(group, actions)),
    !groups.length && empty("No document has failed", "One that does stays here, with its reason, until it is retried, discarded or replaced."),
  ]);
}

function groupCard({ job, column, cause, count, documents }, actions) {
  return element("div.card", {},
    element("div.bar", {},
      column && pill("bad", column),
      element("h2", {}, cause),
      element("span.quiet", {}, `${counted(count, "document")} in ${job}`),
      count > 1 && element("div.bar", {}, actions({ job, column, cause }, count, " all"))),
    documents.map(({ doc_id, error }) => failureRow(job, doc_id, error, actions)),
    count > documents.length && element("div.failure.quiet", {}, `And ${number(count - documents.length)} more.`));
}

function failureRow(job, doc_id, error, actions) {
  const body = element("pre", { hidden: "" });
  async function toggle() {
    if (body.hidden) {
      const answer = await ask(`failure?${new URLSearchParams({ job, doc_id })}`);
      body.textContent = answer.body ?? "The outbox has no body for it.";
    }
    body.hidden = !body.hidden;
  }
  return element("div.failure", {},
    element("div.bar", {},
      element("div.grow", {}, element("div.mono", {}, doc_id), element("div.quiet", {}, error)),
      button("Document", toggle),
      actions({ job, doc_id }, 1)),
    body);
}
