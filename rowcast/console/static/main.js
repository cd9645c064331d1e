import { showDifferences } from "./differences.js";
import { showDocument } from "./document.js";
import { showFailures } from "./failures.js";
import { showOverview } from "./overview.js";
import { ask, notice, number, show } from "./parts.js";
import { openWorkbench } from "./workbench.js";

// The other views do not follow the status.
const REFRESHED = { overview: showOverview, failures: showFailures, differences: showDifferences };
const VIEWS = ["overview", "failures", "differences", "workbench", "document"];
const current = () => VIEWS.find((name) => location.hash.split("?")[0] === `#${name}`) ?? "overview";
const section = (name) => document.getElementById(`${name}-view`);

function showCount(id, counts) {
  const total = counts.reduce((sum, count) => sum + count, 0);
  Object.assign(document.getElementById(id), { textContent: number(total), hidden: !total });
}

async function refresh() {
  const name = current();
  try {
    const status = await ask("overview");
    showCount("failure-count", status.jobs.map((job) => job.failed - job.requested_retries));
    showCount("difference-count", status.jobs.map((job) => job.proof?.open ?? 0));
    await REFRESHED[name]?.(section(name), status, refresh);
  } catch (error) {
    if (REFRESHED[name]) show(section(name), error.message, () => [notice("bad", error.message)]);
  }
}

function navigate() {
  for (const name of VIEWS) section(name).hidden = name !== current();
  for (const link of document.querySelectorAll("nav a")) link.ariaCurrent = link.hash === `#${current()}` ? "page" : null;
  if (current() === "document") {
    const query = new URLSearchParams(location.hash.split("?")[1]);
    showDocument(section("document"), query).catch((error) => section("document").replaceChildren(notice("bad", error.message)));
  }
  refresh();
}

async function keepRefreshing() {
  if (!document.hidden) await refresh();
  setTimeout(keepRefreshing, 2000);
}

document.getElementById("search").addEventListener("keydown", ({ key, target }) => {
  if (key !== "Enter" || !target.value) return;
  history.pushState(null, "", `#document?${new URLSearchParams({ doc_id: target.value })}`);
  navigate();
});
addEventListener("hashchange", navigate);
navigate();
openWorkbench();
setTimeout(keepRefreshing, 2000);
