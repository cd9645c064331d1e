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

export function withCode(text) {
  return text.split("`").map((part, index) => (index % 2 ? element("code", {}, part) : part));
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
  shown.set(node, JSON.stringify(data));
  node.replaceChildren(...render().flat().filter(Boolean));
}
