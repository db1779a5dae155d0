// Builds elements. Strings only ever become text nodes.
function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter((child) => child || child === 0));
  return element;
}

export const tag = (name, attributes, ...children) => filled(document.createElement(name), attributes, children);
export const shape = (name, attributes, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", name), attributes, children);
export const quiet = (...text) => tag("p", { class: "quiet" }, ...text);
export const pill = (text, tone) => tag("span", { class: `pill ${tone}` }, text);

export function table(headings, rows) {
  const head = tag("tr", {}, headings.map((text) => tag("th", { scope: "col" }, text)));
  const body = rows.map((cells) => tag("tr", {}, cells.map((cell) => tag("td", {}, cell))));
  return tag("div", { class: "scroll" }, tag("table", {}, head, body));
}

export function bar(share) {
  const fill = tag("span", {});
  fill.style.width = `${Math.min(1, share) * 100}%`;
  return tag("span", { class: "bar" }, fill);
}

// Leaves alone what has not changed, so that a refresh takes away no selection, focus or place in a list.
export function show(target, ...children) {
  const fresh = filled(target.cloneNode(), {}, children);
  if (fresh.isEqualNode(target)) return;
  const places = [...target.querySelectorAll(".scroll")].map((box) => [box.scrollLeft, box.scrollTop]);
  target.replaceChildren(...fresh.childNodes);
  target.querySelectorAll(".scroll").forEach((box, index) => box.scrollTo(...(places[index] ?? [0, 0])));
}

export const byId = (id) => document.getElementById(id);
