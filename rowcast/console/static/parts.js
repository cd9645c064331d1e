// Shared page helpers. They build DOM nodes and text, never HTML, so a document cannot inject any.

export function element(tag, attributes = {}, ...children) {
  const [name, ...classes] = tag.split(".");
  const node = ["svg", "polyline", "polygon"].includes(name)
    ? document.createElementNS("http://www.w3.org/2000/svg", name)
    : document.createElement(name);
  node.classList.add(...classes);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

export const number = (value) => Math.round(value).toLocaleString("en");
export const counted = (count, noun) => `${number(count)} ${noun}${count === 1 ? "" : "s"}`;
export const pill = (tone, text) => element(`span.pill.${tone}`, {}, text);
export const empty = (title, text) => element("div.card.empty", {}, element("h2", {}, title), element("p", {}, withCode(text)));
export const notice = (tone, text) => element(`p.notice.${tone}`, {}, withCode(text));
export const sqlValue = (value) => (value === null ? element("span.quiet", {}, "NULL") : element("span.mono", {}, value));

export function ago(time) {
  const seconds = Math.max(0, (Date.now() - new Date(time)) / 1000);
  return element("time", { datetime: time, title: new Date(time).toLocaleString() }, `${duration(seconds)} ago`);
}

// The messages are also those of the terminal. Where they name a command that has a view, link to that.
const VIEW_OF = {
  "rowcast failed": ["#failures", "Failures"],
  "rowcast status": ["#overview", "Overview"],
  "rowcast resume": ["#overview", "Resume"],
};

export function withCode(text) {
  const named = (code) => (Object.hasOwn(VIEW_OF, code) ? element("a", { href: VIEW_OF[code][0] }, VIEW_OF[code][1]) : element("code", {}, code));
  return text.split("`").map((part, index) => (index % 2 ? named(part.replace(/^(rowcast resume) --job .*/, "$1")) : part));
}

export function duration(seconds) {
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([size]) => seconds >= 2 * size) ?? [1, "s"];
  return `${number(seconds / size)} ${unit}`;
}

export function table(headings, rows) {
  const line = (tag, cells) => element("tr", {}, cells.map((cell) => element(tag, {}, cell)));
  return element("div.scroll", {}, element("table", {}, line("th", headings), rows.map((row) => line("td", row))));
}

export async function ask(route, body) {
  const post = { method: "POST", headers: { "Content-Type": "application/json" }, body: JSON.stringify(body) };
  // Build the URL from the origin, because fetch refuses an address with a password in it.
  const url = new URL(`api/${route}`, location.origin + location.pathname);
  const response = await fetch(url, body && post).catch(() => {
    throw new Error("The console cannot be reached. Is `rowcast console` still running?");
  });
  const answer = await response.json().catch(() => ({ error: `The console answered ${response.status}.` }));
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

let toastTimer;
export function toast(text) {
  const node = Object.assign(document.getElementById("toast"), { textContent: text, hidden: false });
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => (node.hidden = true), 5000);
}

export function onClick(node, work, onError = (error) => toast(error.message)) {
  node.addEventListener("click", async () => {
    node.disabled = true;
    try {
      await work();
    } catch (error) {
      onError(error);
    }
    node.disabled = false;
  });
  return node;
}

export const button = (label, work, tag = "button") => onClick(element(tag, {}, label), work);

const shown = new WeakMap();
// Redraws a node only if its data has changed, so that focus and open sections are kept.
export function show(node, data, render) {
  if (shown.get(node) === JSON.stringify(data)) return;
  // An edit that is under way would be lost.
  if (node.querySelector("textarea[data-edited]")) return;
  shown.set(node, JSON.stringify(data));
  node.replaceChildren(...render().flat().filter(Boolean));
}
