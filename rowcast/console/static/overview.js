import { duration, element, empty, notice, number, pill, show, table } from "./parts.js";

export function showOverview(view, status) {
  show(view, status, () => [
    status.problems.map((text) => notice(status.unreachable || / is halted: /.test(text) ? "bad" : "warn", text)),
    status.jobs.map((job) => jobCard(job, status.history[job.job] ?? [])),
    !status.jobs.length && !status.unreachable && empty("No job has run yet", "Start one with `rowcast run --source URL`, or try a mapping in the workbench."),
    status.jobs.length > 0 && nodesCard(status.nodes),
  ]);
}

function jobCard(job, history) {
  const backlog = job.waiting + job.claimed + job.delayed;
  const behind = backlog + (job.pending ?? 0);
  const state = job.state === "halted" ? pill("bad", "halted") : job.backfill ? pill("busy", "backfilling") : behind ? pill("busy", "behind") : pill("good", "caught up");
  const figure = (label, value, tag = "dd") => element("div", {}, element("dt", {}, label), element(tag, {}, value));
  return element("div.card", {},
    element("div.bar", {}, element("h2", {}, job.job), element("span.quiet", {}, job.source ?? "no feed"), state),
    element("dl.figures", {},
      figure("Changes per second", number(job.rate)),
      figure("In the outbox", number(backlog)),
      figure("Still at the source", job.pending === null ? "–" : number(job.pending)),
      figure("Oldest change", job.oldest_age_seconds === null ? "–" : duration(job.oldest_age_seconds)),
      figure("Caught up in", !behind ? "–" : job.catch_up_seconds === null ? "not gaining" : duration(job.catch_up_seconds)),
      figure("Failed", number(job.failed), job.failed ? "dd.bad" : "dd")),
    job.backfill && backfill(job.backfill),
    element("div.charts", {},
      chart("Backlog", "busy", history.map(([time, behind]) => [time, behind])),
      chart("Throughput, per second", "good", history.map(([time, , rate]) => [time, rate]))),
    job.unmapped && unmapped(job.unmapped));
}

function unmapped({ kept, left_out, commonest }) {
  const rows = commonest.map((each) => [
    each.mapping, element("span.mono", {}, each.path), each.reason, number(each.documents), element("span.mono", {}, each.example_id ?? ""),
  ]);
  const more = kept + left_out - commonest.length;
  return element("div", {},
    element("h3", {}, "Unmapped fields"),
    table(["Mapping", "Path", "What became of it", "Documents", "Example"], rows),
    more > 0 && element("div.quiet", {}, `The view rowcast.unmapped lists ${number(more)} more.`));
}

function backfill({ version, documents, remaining }) {
  const done = documents ? documents - remaining : 0;
  return element("div.bar", {},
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
