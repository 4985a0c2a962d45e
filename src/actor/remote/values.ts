/*
 * How values cross between threads. `structuredClone` does the copying, but it turns a Buffer into a
 * plain Uint8Array, and moves only what it is given a list of. So each value is first searched for
 * Buffers and for the marks of `transfer`. The list of Buffers travels with the value: cloning keeps
 * identity, so the other side gets a list of the very arrays that it must turn back.
 */
import { sharedAcrossBuilds } from '../../core/shared.js';
import type { Port } from './frames.js';

interface Host {
  readonly Buffer?: { readonly prototype: object; isBuffer(value: unknown): boolean };
}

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
  restoreBuffers(copy.buffers);
  return copy.transferables.length > 0 ? transfer(copy.value, copy.transferables) : copy.value;
}

/** A port over `postMessage`, which keeps Buffers and moves what is marked. */
export function threadPort(
  post: (data: unknown, transferables: object[]) => void,
  listen: Port['listen'],
): Port {
  return {
    post: (data) => {
      const { buffers, transferables } = search(data);
      post(buffers.length > 0 ? { ...data, buffers } : data, transferables);
    },
    listen: (onData) =>
      listen((data) => {
        const isOurs = isObject(data) && 'actorwire' in data;
        if (isOurs && 'buffers' in data) restoreBuffers(data.buffers as object[]);
        onData(data);
      }),
  };
}

export function isObject(value: unknown): value is object {
  return typeof value === 'object' && value !== null;
}

function search(root: object): { buffers: object[]; transferables: object[] } {
  const { Buffer: NodeBuffer } = globalThis as Host;
  const buffers: object[] = [];
  const transferables = new Set<object>();
  // Iterating a Set also visits what is added on the way, and visits nothing twice.
  const found = new Set([root]);
  for (const value of found) {
    for (const marked of marks.get(value) ?? []) transferables.add(marked);
    if (NodeBuffer?.isBuffer(value)) buffers.push(value);
    for (const member of membersOf(value)) if (isObject(member)) found.add(member);
  }
  // Node 20 would post a buffer that was moved before, as a message that cannot be read. Making a view
  // of such a buffer throws.
  for (const moved of transferables) if (moved instanceof ArrayBuffer) new DataView(moved);
  return { buffers, transferables: [...transferables] };
}

function membersOf(value: object): Iterable<unknown> {
  if (ArrayBuffer.isView(value)) return [];
  if (value instanceof Map) return [...value.keys(), ...value.values()];
  return value instanceof Set ? value : Object.values(value);
}

function restoreBuffers(arrays: readonly object[]): void {
  const { Buffer: NodeBuffer } = globalThis as Host;
  if (NodeBuffer) for (const array of arrays) Object.setPrototypeOf(array, NodeBuffer.prototype);
}
