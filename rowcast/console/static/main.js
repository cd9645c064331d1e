import { showFailures } from "./failures.js";
import { showOverview } from "./overview.js";
import { ask, notice, number, show } from "./parts.js";
import { openWorkbench } from "./workbench.js";

const VIEWS = { overview: showOverview, failures: showFailures, workbench: () => {} };
const current = () => (Object.hasOwn(VIEWS, location.hash.slice(1)) ? location.hash.slice(1) : "overview");

async function refresh() {
  const name = current();
  const view = document.getElementById(`${name}-view`);
  try {
    const status = await ask("overview");
    const failed = status.jobs.reduce((sum, job) => sum + job.failed, 0);
    Object.assign(document.getElementById("failure-count"), { textContent: number(failed), hidden: !failed });
    await VIEWS[name](view, status, refresh);
  } catch (error) {
    if (name !== "workbench") show(view, error.message, () => [notice("bad", error.message)]);
  }
}

function navigate() {
  for (const link of document.querySelectorAll("nav a")) {
    const chosen = link.hash === `#${current()}`;
    link.ariaCurrent = chosen ? "page" : null;
    document.querySelector(`${link.hash}-view`).hidden = !chosen;
  }
  refresh();
}

async function keepRefreshing() {
  if (!document.hidden) await refresh();
  setTimeout(keepRefreshing, 2000);
}

addEventListener("hashchange", navigate);
navigate();
openWorkbench();
setTimeout(keepRefreshing, 2000);
