// All that comes from the bridge enters the page through these, as text and never as markup.

export const $ = (selector, within = document) => within.querySelector(selector);

export function make(tag, className = "", ...children) {
  const element = document.createElement(tag);
  if (className) element.className = className;
  element.append(...children);
  return element;
}

/** Leaves unchanged text alone, so that a selection survives the next refresh. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Gives `parent` one child for each item, keeping those that it has, and with them the focus. */
export function repeat(parent, items, create, fill) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  while (parent.children.length < items.length) parent.append(create());
  items.forEach((item, place) => fill(parent.children[place], item));
}

/** `rows` are lists of cells, each a text or `[text, className]`. */
export function fillTable(body, rows) {
  repeat(body, rows, () => make("tr"), (row, cells) =>
    repeat(row, cells, () => make("td"), (cell, content) => {
      const [text, className = ""] = [content].flat();
      setText(cell, text);
      cell.className = className;
    }));
}
