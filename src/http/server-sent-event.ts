/* The text of server-sent events. A line break starts a new field, so no value may carry one in. */
import { failure } from '../core/errors.js';
import { checkOption } from '../core/options.js';
import { isBinary, toJson } from './responses.js';

/** The fields of an event beside its data. */
export interface ServerSentEventOptions {
  /** A browser that reconnects sends the last id that it got, as the `Last-Event-ID` header. */
  readonly id?: string | number | undefined;
  /**
   * The name that a page listens for.
   * @default 'message'
   */
  readonly event?: string | undefined;
}

/** A value of a stream that has an id or a name. Throws `INVALID` if either has a line break. */
export class ServerSentEvent<Data = unknown> {
  /** It is sent as any other value of a stream is. */
  readonly data: Data;
  /** The id, as text. */
  readonly id: string | undefined;
  /** The name that a page listens for. */
  readonly event: string | undefined;

  constructor(data: Data, { id, event }: ServerSentEventOptions = {}) {
    this.data = data;
    this.id = fieldOf('id', id);
    this.event = fieldOf('event', event);
    Object.defineProperty(this, BRAND, { value: true });
  }
}

// The ESM and CJS builds each hold a copy of the class, so `instanceof` would not do.
const BRAND = /* @__PURE__ */ Symbol.for('actorwire.serverSentEvent');

export function isServerSentEvent(value: unknown): value is ServerSentEvent {
  return typeof value === 'object' && value !== null && BRAND in value;
}

/** A comment, which clients ignore and proxies count as traffic. */
export const HEARTBEAT = ':\n\n';

export function eventText(value: unknown): string {
  if (!isServerSentEvent(value)) return dataLines(value);
  const id = value.id === undefined ? '' : `id: ${value.id}\n`;
  const event = value.event === undefined ? '' : `event: ${value.event}\n`;
  return id + event + dataLines(value.data);
}

function fieldOf(name: string, value: string | number | undefined): string | undefined {
  if (value === undefined) return undefined;
  const text = String(value);
  // A browser ignores an id that has a NUL, and would resume from an older one.
  const holds = !/[\r\n\0]/.test(text);
  checkOption(`The ${name} of an event`, value, holds, 'free of line breaks and NUL');
  return text;
}

function dataLines(value: unknown): string {
  if (isBinary(value)) {
    throw failure(
      'INVALID',
      'An event cannot hold bytes. Answer with a ReadableStream, and leave out stream: true.',
    );
  }
  const text = typeof value === 'string' ? value : (toJson(value) ?? 'null');
  return `data: ${text.replace(/\r\n?|\n/g, '\ndata: ')}\n\n`;
}
