// Building and updating elements. A string only ever becomes a text node or an attribute's value.

export function html(tag, attributes, ...children) {
  return filled(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes, ...children) {
  return filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice("on".length), value);
    else if (isPresent(value)) element.setAttribute(name, value === true ? "" : value);
  }
  element.append(...flattened(children));
  return element;
}

const isPresent = (value) => value !== null && value !== undefined && value !== false;
const flattened = (children) => children.flat(Infinity).filter(isPresent);

export function replace(parent, ...children) {
  parent.replaceChildren(...flattened(children));
}

// Like `replace`, but it edits what is there, so that focus, selection and scrolling survive a
// live update. For content without listeners.
export function update(parent, ...children) {
  const wanted = flattened(children).map((c) => (c instanceof Node ? c : new Text(c)));
  const present = [...parent.childNodes];
  present.slice(wanted.length).forEach((node) => node.remove());
  wanted.forEach((node, position) => {
    const old = present[position];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (!old.isEqualNode(node)) imitate(old, node);
  });
}

function imitate(old, node) {
  if (old instanceof Text) {
    old.data = node.data;
    return;
  }
  for (const name of old.getAttributeNames()) {
    if (!node.hasAttribute(name)) old.removeAttribute(name);
  }
  for (const { name, value } of node.attributes) old.setAttribute(name, value);
  update(old, [...node.childNodes]);
}
