// Builds the page's elements. Strings become text nodes, so no name is ever read as markup.

function fill(node, attributes, children = []) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else if (value != null && value !== false) node.setAttribute(name, value);
  }
  node.append(...children.flat().filter((child) => child != null && child !== false));
  return node;
}

/** An attribute whose value is a function is a listener for the event of that name. */
function html(tag, attributes = {}, ...children) {
  return fill(document.createElement(tag), attributes, children);
}

function svg(tag, attributes = {}, ...children) {
  return fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function button(text, click, attributes = {}) {
  return html("button", { type: "button", click, ...attributes }, text);
}

/** A labelled list of `titles`. `choose` gets the place of the one that is picked. */
function chooser(label, titles, chosen, choose) {
  const options = titles.map((title, k) => html("option", { selected: k === chosen }, title));
  const change = (event) => choose(event.target.selectedIndex);
  return html("label", {}, label, html("select", { change, "aria-label": label }, options));
}

function checkbox(label, toggle) {
  const box = html("input", { type: "checkbox", change: () => toggle(box.checked) });
  return html("label", {}, box, label);
}

function clamp(value, low, high) {
  return Math.min(Math.max(value, low), high);
}

function counted(number) {
  return number.toLocaleString("en");
}
