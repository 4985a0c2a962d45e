/*
 * How values cross between threads. `structuredClone` does the copying, but it turns a Buffer into a
 * plain Uint8Array and an AggregateError into an Error without its `errors`, and moves only what it
 * is given a list of. So each value is first searched for those two and for the marks of `transfer`.
 * The list of repairs travels with the value: cloning keeps identity, so the other side gets a list
 * of the very objects that it must turn back.
 */
import { sharedAcrossBuilds } from '../../core/shared.js';
import type { Port } from './port.js';

interface Host {
  readonly Buffer?: { readonly prototype: object; isBuffer(value: unknown): boolean };
}

/** A Buffer, or an AggregateError with its errors. */
type Repair = readonly [target: object, errors?: unknown];

const marks = /* @__PURE__ */ sharedAcrossBuilds(
  'transfers',
  () => new WeakMap<object, readonly object[]>(),
);

/**
 * Marks an argument or an answer of a worker's actor, so that its buffers or ports are moved to the
 * other thread instead of copied. The sender cannot use them afterwards. It returns `value`.
 * @param transferables - What to move, of the things inside `value`. By default it is `value`
 * itself, or the buffer of a typed array that covers all of that buffer.
 */
export function transfer<T extends object>(value: T, transferables?: readonly object[]): T {
  marks.set(value, transferables ?? transferablesOf(value));
  return value;
}

function transferablesOf(value: object): object[] {
  if (!ArrayBuffer.isView(value)) return [value];
  // A part of a buffer is copied, since others may use the rest, as Node's small Buffers do.
  const isWhole =
    value.buffer instanceof ArrayBuffer && value.byteLength === value.buffer.byteLength;
  return isWhole ? [value.buffer] : [];
}

/** A copy of `value` as it is now, to send later. It throws if `value` cannot be cloned. */
export function snapshot<T>(value: T): T {
  if (!isObject(value)) return value;
  const parts = { value, ...search(value) };
  const copy = structuredClone(parts, { transfer: parts.transferables as Transferable[] });
  copy.repairs.forEach(repair);
  return copy.transferables.length > 0 ? transfer(copy.value, copy.transferables) : copy.value;
}

export function canClone(value: unknown): boolean {
  try {
    structuredClone([value, search([value]).repairs]);
    return true;
  } catch {
    return false;
  }
}

/** A port over `postMessage`, which keeps Buffers and moves what is marked. */
export function threadPort(
  post: (data: unknown, transferables: object[]) => void,
  listen: Port['listen'],
): Port {
  return {
    post: (data) => {
      const { repairs, transferables } = search(data);
      post(repairs.length > 0 ? { ...data, repairs } : data, transferables);
    },
    listen: (onData) =>
      listen((data) => {
        const isOurs = isObject(data) && 'actorwire' in data;
        if (isOurs && 'repairs' in data) (data.repairs as Repair[]).forEach(repair);
        onData(data);
      }),
  };
}

export function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

function search(root: object): { repairs: Repair[]; transferables: object[] } {
  const { Buffer: NodeBuffer } = globalThis as Host;
  const repairs: Repair[] = [];
  const transferables = new Set<object>();
  // Iterating a Set also visits what is added on the way, and visits nothing twice.
  const found = new Set([root]);
  for (const value of found) {
    for (const marked of marks.get(value) ?? []) transferables.add(marked);
    if (NodeBuffer?.isBuffer(value)) repairs.push([value]);
    if (value instanceof AggregateError) repairs.push([value, value.errors ?? []]);
    for (const member of membersOf(value)) if (isObject(member)) found.add(member);
  }
  // A mark outlives its message, and the marked object may hold other buffers by now.
  if (transferables.size > 0) {
    for (const value of found) if (ArrayBuffer.isView(value)) found.add(value.buffer);
    for (const marked of transferables) if (!found.has(marked)) transferables.delete(marked);
  }
  // Node 20 would post a buffer that was moved before, as a message that cannot be read. Making a view
  // of such a buffer throws.
  for (const moved of transferables) if (moved instanceof ArrayBuffer) new DataView(moved);
  return { repairs, transferables: [...transferables] };
}

function membersOf(value: object): Iterable<unknown> {
  if (ArrayBuffer.isView(value)) return [];
  if (value instanceof AggregateError) return [value.cause, value.errors];
  if (value instanceof Error) return [value.cause];
  if (value instanceof Map) return [...value.keys(), ...value.values()];
  return value instanceof Set ? value : Object.values(value);
}

function repair([target, errors]: Repair): void {
  const type = errors ? AggregateError : (globalThis as Host).Buffer;
  if (type) Object.setPrototypeOf(target, type.prototype);
  if (errors)
    Object.defineProperty(target, 'errors', { value: errors, writable: true, configurable: true });
}
