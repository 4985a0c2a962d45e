/*
 * The difference between two JSON values, as docs/protocol.md specifies it. A change is a scalar that
 * replaces the value, `[value]` to replace it with anything, `[]` to remove it, or an object that
 * holds a change for each field or index that differs. A longer array is a splice, which puts a list
 * together from rows of the old one and new rows. list-change.ts makes those.
 */

type Fields = Record<string, unknown>;

/** The change that turns `before` into `after`, with the fields of objects in the same order. */
export function changeBetween(before: unknown, after: unknown): unknown {
  if (!isContainer(after)) return after;
  if (!isContainer(before) || !canBeEdited(before, after)) return [after];
  const change: Fields = {};
  for (const name in before) if (!Object.hasOwn(after, name)) change[name] = [];
  for (const name in after) {
    const old = Object.hasOwn(before, name) ? before[name] : undefined;
    if (old === after[name]) continue;
    const inner = changeBetween(old, after[name]);
    if (!isEmptyEdit(inner)) change[name] = inner;
  }
  return change;
}

/** Applies a change to `base` in place, and gives the result. A removal gives `undefined`. */
export function applyChange(base: unknown, change: unknown): unknown {
  if (!isContainer(change)) return change;
  if (Array.isArray(change) && change.length < 2) return change[0];
  if (!isContainer(base)) throw new TypeError('A change has no value to apply to.');
  if (Array.isArray(change)) return splice(base as unknown as unknown[], change.slice(1));
  for (const name in change) {
    const old = Object.hasOwn(base, name) ? base[name] : undefined;
    const field = applyChange(old, change[name]);
    if (field === undefined) delete base[name];
    else base[name] = field;
  }
  return base;
}

/** A piece is `[start, count]` for old rows, `[row]` for a new one, or `{ index: change }` for an edited one. */
function splice(rows: readonly unknown[], pieces: readonly (unknown[] | Fields)[]): unknown[] {
  return pieces.flatMap((piece) => {
    if (!Array.isArray(piece)) {
      return Object.entries(piece).map(([index, change]) => applyChange(rows[+index], change));
    }
    const [start, count] = piece as [number, number?];
    return count === undefined ? piece : rows.slice(start, start + count);
  });
}

/** A deep copy of a JSON value. It is several times quicker than `structuredClone`. */
export function copyJson(value: unknown): unknown {
  if (!isContainer(value)) return value;
  if (Array.isArray(value)) return value.map(copyJson);
  const copy = { ...value };
  for (const name in copy) if (isContainer(copy[name])) copy[name] = copyJson(copy[name]);
  return copy;
}

/** An edit can remove fields and append others. It cannot reorder them, or shorten a list. */
function canBeEdited(before: Fields, after: Fields): boolean {
  if (Array.isArray(before) || Array.isArray(after)) {
    return Array.isArray(before) && Array.isArray(after) && before.length <= after.length;
  }
  // Assigning this name would change an object's prototype.
  if (Object.hasOwn(before, '__proto__') || Object.hasOwn(after, '__proto__')) return false;
  const names = Object.keys(after);
  let index = 0;
  for (const name in before) {
    if (name === names[index]) index++;
    else if (Object.hasOwn(after, name)) return false;
  }
  return true;
}

function isEmptyEdit(change: unknown): boolean {
  return isContainer(change) && !Array.isArray(change) && Object.keys(change).length === 0;
}

function isContainer(value: unknown): value is Fields {
  return typeof value === 'object' && value !== null;
}
