/*
 * A web or Node stream holds a file or socket from the moment that it is built, and its own iterator
 * puts off `return` until the next chunk comes. A silent stream would never be released.
 */
import { logError } from './errors.js';

interface NodeStream {
  destroy(): unknown;
  on(event: 'error', listener: () => void): unknown;
}

const destroyed = /* @__PURE__ */ new WeakSet<NodeStream>();

/** The source's iterator, but a stream's `return` releases it even while a read is pending. */
export function iteratorOf<T>(source: AsyncIterable<T>): AsyncIterator<T> {
  if (isWebStream(source)) {
    const reader = (source as ReadableStream<T>).getReader();
    return releasing(chunksOf(reader), () => reader.cancel());
  }
  const iterator = source[Symbol.asyncIterator]();
  return isNodeStream(source) ? releasing(iterator, () => destroy(source)) : iterator;
}

/** Releases an answer that nobody will read, if it is a stream or a `Response`. */
export function discard(answer: unknown): void {
  try {
    // The body of an aborted fetch has failed already, and cancelling it only repeats that error.
    if (isResponse(answer)) release(answer.body)?.catch(() => {});
    else release(answer)?.catch(logError);
  } catch (error) {
    logError(error);
  }
}

/** It goes by the tag, since some hosts replace the global class, and `fetch` keeps the original. */
export function isResponse(value: unknown): value is Response {
  return Object.prototype.toString.call(value) === '[object Response]';
}

export function isHostStream(value: unknown): boolean {
  return isWebStream(value) || isNodeStream(value);
}

function release(stream: unknown): Promise<void> | undefined {
  if (isNodeStream(stream)) destroy(stream);
  return isWebStream(stream) && !stream.locked ? stream.cancel() : undefined;
}

function releasing<T>(iterator: AsyncIterator<T>, close: () => unknown): AsyncIterator<T> {
  return {
    next: () => iterator.next(),
    return: async (): Promise<IteratorResult<T>> => {
      await Promise.all([close(), iterator.return?.()]);
      return { done: true, value: undefined };
    },
  };
}

async function* chunksOf<T>(reader: ReadableStreamDefaultReader<T>): AsyncGenerator<T> {
  try {
    for (let step; !(step = await reader.read()).done;) yield step.value;
  } finally {
    reader.releaseLock();
  }
}

function destroy(stream: NodeStream): void {
  if (destroyed.has(stream)) return;
  destroyed.add(stream);
  // A file that is still opening may yet fail, and an error with no listener ends the process.
  stream.on('error', () => {});
  stream.destroy();
}

function isWebStream(value: unknown): value is ReadableStream<unknown> {
  return hasMethods(value, 'getReader', 'cancel');
}

function isNodeStream(value: unknown): value is NodeStream {
  return hasMethods(value, Symbol.asyncIterator, 'pipe', 'destroy', 'on');
}

function hasMethods(value: unknown, ...names: PropertyKey[]): boolean {
  return names.every((name) => typeof Reflect.get(Object(value) as object, name) === 'function');
}
