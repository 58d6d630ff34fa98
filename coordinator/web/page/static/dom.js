// Changes the page in place, so that focus, selections and clicks survive each update.

export const byId = (id) => document.getElementById(id);

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** Shows the text, or hides the element if there is none. */
export function setNote(element, text, tone = "") {
  setText(element, text);
  element.hidden = !text;
  element.dataset.tone = tone;
}

/** Gives the parent one copy of the template for each item. */
export function setRows(parent, template, items, fill) {
  while (parent.children.length > items.length) parent.lastElementChild.remove();
  while (parent.children.length < items.length) {
    parent.append(byId(template).content.cloneNode(true));
  }
  items.forEach((item, index) => fill(parent.children[index], item));
}

export function setBar(row, amount, largest) {
  // Any amount at all stays visible.
  row.querySelector(".bar i").style.width = amount ? `max(3px, ${(100 * amount) / largest}%)` : "0";
}
