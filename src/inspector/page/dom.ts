/** Builds an element. Strings become text nodes, so nothing that a peer sends can be markup. */
export function h<Tag extends keyof HTMLElementTagNameMap>(
  tag: Tag,
  properties: Partial<HTMLElementTagNameMap[Tag]> = {},
  ...children: (Node | string)[]
): HTMLElementTagNameMap[Tag] {
  const element = Object.assign(document.createElement(tag), properties);
  element.append(...children);
  return element;
}

/** An element of index.html. */
export function byId(id: string): HTMLElement {
  const element = document.getElementById(id);
  if (!element) throw new Error(`The page has no #${id}.`);
  return element;
}

export function inputById(id: string): HTMLInputElement {
  const element = byId(id);
  if (element instanceof HTMLInputElement) return element;
  throw new Error(`#${id} is not an input.`);
}

/** Leaves text that is already right alone, so that it stays selected and is not read out again. */
export function setText(element: HTMLElement, value: string | number): void {
  const text = typeof value === 'number' ? Math.round(value).toLocaleString('en') : value;
  if (element.textContent !== text) element.textContent = text;
}

/** Replaces only the children that differ, so that the others keep the focus and the selection. */
export function setChildren(parent: HTMLElement, children: readonly Node[]): void {
  children.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.childNodes.length > children.length) parent.lastChild?.remove();
}

export function timeOf(time: number): HTMLTimeElement {
  return h('time', {}, new Date(time).toLocaleTimeString('en-GB'));
}
