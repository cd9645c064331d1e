import { proofSummary } from "./differences.js";
import { documentLink } from "./document.js";
import { ago, ask, button, duration, element, empty, notice, number, pill, show, table, toast } from "./parts.js";

const TONES = { live: "good", loading: "busy", backfilling: "busy", behind: "warn", paused: "warn", stopped: "bad", halted: "bad" };
// By job. Counting rows may take long, so the page does not wait for these.
const details = new Map();
let isAsking = false;

export function showOverview(view, status, refresh) {
  show(view, [status, [...details]], () => [
    status.problems.map((text) => notice(status.unreachable || / is halted: /.test(text) ? "bad" : "warn", text)),
    status.jobs.flatMap((job) => job.notices).map((text) => notice("warn", text)),
    status.jobs.map((job) => jobCard(job, status.history[job.job] ?? [], refresh)),
    !status.jobs.length && !status.unreachable && empty("No job has run yet", "Start one with `rowcast run --source URL`, or try a mapping in the workbench."),
    status.jobs.length > 0 && nodesCard(status.nodes),
  ]);
  askForDetails(status.jobs, refresh);
}

// One job at a time, as each takes a connection to its target.
async function askForDetails(jobs, refresh) {
  if (isAsking) return;
  isAsking = true;
  let isFirst = false;
  for (const { job } of jobs) {
    isFirst ||= !details.has(job);
    details.set(job, await ask(`details?${new URLSearchParams({ job })}`).catch((error) => ({ error: error.message })));
  }
  isAsking = false;
  if (isFirst) refresh();
}

function pauseOrResume(job, refresh) {
  const [label, said] = job.state === "halted" ? ["Resume", "Resumed"] : ["Pause", "Paused"];
  return button(label, async () => {
    await ask(label.toLowerCase(), { job: job.job });
    toast(`${said} ${job.job}.`);
    await refresh();
  });
}

function jobCard(job, history, refresh) {
  const backlog = job.waiting + job.claimed + job.delayed;
  const { target, tables = [], changes = [], error } = details.get(job.job) ?? {};
  // A live job with a failure or a warning is not known to be current.
  const tone = job.condition === "live" && !job.current ? "warn" : TONES[job.condition];
  const left = job.catch_up_seconds;
  const figure = (label, value, tag = "dd") => element("div", {}, element("dt", {}, label), element(tag, {}, value));
  return element("div.card", {},
    element("div.bar", {}, element("h2", {}, job.job), pill(tone, job.condition), pauseOrResume(job, refresh)),
    element("div.quiet", {}, job.source ?? "no feed", target && ` → ${target}`),
    element("dl.figures", {},
      figure("Changes per second", number(job.rate)),
      figure("In the outbox", number(backlog)),
      figure("Still at the source", job.pending === null || !job.relay ? "unknown" : number(job.pending)),
      figure("Source last read", job.seconds_since_read === null ? "–" : `${duration(job.seconds_since_read)} ago`),
      figure("Oldest change", job.oldest_age_seconds === null ? "–" : duration(job.oldest_age_seconds)),
      figure("Caught up in", left ? duration(left) : left === null && backlog ? "not gaining" : "–"),
      figure("Failed", job.failed ? element("a", { href: "#failures" }, number(job.failed)) : "0", job.failed ? "dd.bad" : "dd"),
      job.proof && figure("Open differences", element("a", { href: "#differences" }, number(job.proof.open)), job.proof.open ? "dd.bad" : "dd")),
    job.proof && proofSummary(job),
    job.backfill && backfill(job.backfill),
    element("div.charts", {},
      chart("Backlog", "busy", history.map(([time, behind]) => [time, behind])),
      chart("Throughput, per second", "good", history.map(([time, , rate]) => [time, rate]))),
    error && element("div.part", {}, notice("warn", error)),
    element("div.charts", {}, tables.length > 0 && tableSizes(tables), changes.length > 0 && schemaChanges(changes)),
    job.unmapped && unmapped(job.job, job.unmapped),
    job.unmatched && unmatched(job.job, job.unmatched));
}

const part = (title, ...content) => element("div.part", {}, element("h3", {}, title), ...content);

function tableSizes(tables) {
  const rows = tables.map(({ name, is_child, rows }) => [element(is_child ? "span.mono.child" : "span.mono", {}, name), rows === null ? "missing" : number(rows)]);
  return part("Tables", table(["Table", "Rows"], rows));
}

function schemaChanges(changes) {
  const rows = changes.map(({ version, at, summary }) => [String(version), ago(at), element("span.wrap", {}, summary)]);
  return part("Recent changes of schema", table(["Version", "When", "What"], rows));
}

function unmatched(job, groups) {
  const rows = groups.map((each) => [element("span.wrap", {}, each.reason), number(each.documents), documentLink(each.example_id, job)]);
  return part("Documents that no mapping takes", table(["What became of them", "Documents", "Example"], rows));
}

function unmapped(job, { kept, left_out, commonest }) {
  const rows = commonest.map((each) => [
    each.mapping, element("span.mono", {}, each.path), each.reason, number(each.documents), each.example_id && documentLink(each.example_id, job),
  ]);
  const more = kept + left_out - commonest.length;
  return part("Unmapped fields",
    table(["Mapping", "Path", "What became of it", "Documents", "Example"], rows),
    more > 0 && element("div.quiet", {}, `The view rowcast.unmapped lists ${number(more)} more.`));
}

function backfill({ version, documents, remaining }) {
  const done = documents ? documents - remaining : 0;
  return element("div.bar.heading", {},
    element("span", {}, `Backfill for version ${version}`),
    element("progress.grow", documents ? { max: documents, value: done } : {}),
    element("span.quiet", {}, documents ? `${number(done)} of about ${number(documents)}` : "looking for older documents"));
}

function chart(title, tone, samples) {
  const end = samples.at(-1)?.[0] ?? 0;
  const span = Math.max(30, end - (samples[0]?.[0] ?? 0));
  const peak = Math.max(0, ...samples.map(([, value]) => value));
  const points = samples.map(([time, value]) => [100 - (100 * (end - time)) / span, 100 - (100 * value) / (peak || 1)]);
  return element(`div.chart.${tone}`, {},
    element("div.bar", {}, element("h3.grow", {}, title), element("span.quiet", {}, `peak ${number(peak)}`)),
    element("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", role: "img", "aria-label": title },
      element("polygon", { points: [[points[0]?.[0] ?? 0, 100], ...points, [100, 100]].join(" ") }),
      element("polyline", { points: points.join(" ") })),
    element("div.bar.quiet", {}, element("span.grow", {}, `${duration(span)} ago`), "now"));
}

function nodesCard(nodes) {
  const state = (node) => (!node.alive ? pill("bad", "expired") : node.trouble ? pill("warn", "waiting") : pill("good", "alive"));
  const rows = nodes.map((node) => [
    element("span.mono", {}, node.id), state(node), node.jobs.join(", "), node.host, String(node.pid ?? ""), duration(node.uptime_seconds), node.version,
  ]);
  return element("div.card", {},
    element("h2", {}, "Nodes"),
    nodes.length ? table(["Node", "State", "Jobs", "Host", "Process", "Up", "Version"], rows) : element("div.quiet", {}, "None is running."));
}
