import { changeBetween } from './change.js';

/**
 * The splice that turns one list into another, in JSON. Rows are matched by their text, so it needs
 * no key and no schema. A client edits rows in place, so the splice uses no old row twice.
 */
export function spliceBetween(before: readonly unknown[], after: readonly unknown[]): string {
  const unused = indexesByText(before);
  const texts = after.map((row) => JSON.stringify(row));
  const origins = texts.map((text) => unused.get(text)?.pop());
  // A row that has changed is most likely the next old row that nothing equals.
  const leftovers = [...unused.values()].flat().sort((a, b) => b - a);
  const pieces = ['"splice"'];
  for (let index = 0; index < after.length;) {
    const start = origins[index];
    if (start === undefined) {
      const added = `[${texts[index]}]`;
      const old = leftovers.pop();
      const edited = old === undefined ? added : editOf(before, old, after[index]);
      pieces.push(edited.length < added.length ? edited : added);
      index++;
    } else {
      let count = 0;
      for (; origins[index] === start + count; index++) count++;
      pieces.push(`[${start},${count}]`);
    }
  }
  return after.length === 0 ? '[[]]' : `[${pieces.join()}]`;
}

/** The indexes of equal rows stand highest first, so that they are taken in their order. */
function indexesByText(rows: readonly unknown[]): Map<string, number[]> {
  const indexes = new Map<string, number[]>();
  for (let index = rows.length - 1; index >= 0; index--) {
    const text = JSON.stringify(rows[index]);
    if (indexes.get(text)?.push(index) === undefined) indexes.set(text, [index]);
  }
  return indexes;
}

function editOf(before: readonly unknown[], index: number, row: unknown): string {
  return JSON.stringify({ [index]: changeBetween(before[index], row) });
}
