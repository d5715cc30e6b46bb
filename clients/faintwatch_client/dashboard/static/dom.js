// Building blocks for the page. Text only ever goes in as text nodes, never as markup.

export const $ = (id) => document.getElementById(id);

export function element(tag, properties = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  node.append(...children);
  return node;
}

export function svg(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

export const span = (className) => element("span", { className });
export const icon = () => svg("svg", { class: "icon", "aria-hidden": "true" }, svg("use", {}));

// Gives a node the colour of a state, and its first icon the shape.
export function setState(node, state) {
  if (node.dataset.state === state) return;
  node.dataset.state = state;
  node.querySelector("use").setAttribute("href", `#${state}`);
}

// Writing the same text again would clear a selection, and make a screen reader repeat it.
export function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

// Makes the children of `parent` match `items`. Nodes that stay are kept, and with them the focus.
export function reconcile(parent, items, keyOf, create, update = () => {}) {
  const focused = document.activeElement;
  const keys = items.map((item) => String(keyOf(item)));
  const wanted = new Set(keys);
  const nodes = new Map([...parent.children].map((node) => [node.dataset.key, node]));
  for (const [key, node] of nodes) if (!wanted.has(key)) node.remove();
  let next = parent.firstElementChild;
  items.forEach((item, index) => {
    const node = nodes.get(keys[index]) ?? create(item);
    node.dataset.key = keys[index];
    if (node === next) next = next.nextElementSibling;
    else parent.insertBefore(node, next);
    update(node, item);
  });
  if (focused !== document.activeElement && parent.contains(focused)) focused.focus({ preventScroll: true });
}

// The page's choices live in its address, so a bookmark restores them.
export const choices = new URLSearchParams(location.hash.slice(1));

export function choose(name, value) {
  if (value) choices.set(name, value);
  else choices.delete(name);
  history.replaceState(null, "", `#${choices}`);
}
