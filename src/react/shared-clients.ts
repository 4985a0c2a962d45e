import type { AnyChannel } from '../channel/contract.js';
import { connect, type Client } from '../client/client.js';
import type { ConnectOptions } from '../client/options.js';
import { openSocket } from '../client/socket.js';
import { microtask } from '../core/env.js';
import type { Cancel } from '../core/sink.js';

/** A component that uses a client, with the options of its latest render. */
export interface Holder {
  readonly current: ConnectOptions;
}

interface Shared {
  client?: Client;
  /** A holder is listed once for each hold that it has. */
  readonly holders: Holder[];
}

const sharedByChannel = /* @__PURE__ */ new WeakMap<AnyChannel, Map<string, Shared>>();

/** A text that is equal for arguments with equal contents. Of a function, only its presence counts. */
export function identify(args: readonly unknown[]): string {
  return JSON.stringify(args, (_name, value: unknown) => {
    if (typeof value === 'function') return true;
    if (typeof value === 'bigint') return `${value}n`;
    if (value instanceof Map || value instanceof Set) return [...value];
    if (typeof value !== 'object' || value === null || Array.isArray(value)) return value;
    return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
  });
}

/** The client that is open for `id`, if any. It opens nothing, so a render may call it. */
export function peek(channel: AnyChannel, id: string): Client | undefined {
  return sharedByChannel.get(channel)?.get(id)?.client;
}

/** Keeps the client for `id` open. With a `url` it also connects, unless another holder has. */
export function hold(channel: AnyChannel, id: string, holder: Holder, url?: string): Cancel {
  const byId = sharedByChannel.get(channel) ?? new Map<string, Shared>();
  sharedByChannel.set(channel, byId);
  const shared = byId.get(id) ?? { holders: [] };
  const { holders } = shared;
  byId.set(id, shared);
  if (url !== undefined) shared.client ??= connectFor(url, channel, holder, holders);
  holders.push(holder);
  return () => {
    holders.splice(holders.lastIndexOf(holder), 1);
    // StrictMode, and a page that replaces another, take hold again before this runs.
    microtask(() => {
      if (holders.length > 0 || byId.get(id) !== shared) return;
      byId.delete(id);
      void shared.client?.close();
    });
  };
}

/** The client calls the functions of its oldest holder, as they were in that one's latest render. */
function connectFor(url: string, channel: AnyChannel, first: Holder, holders: Holder[]): Client {
  const latest = (): ConnectOptions => (holders[0] ?? first).current;
  return connect(url, channel, {
    ...first.current,
    token: first.current.token && (() => latest().token?.()),
    createSocket: (...args) => (latest().createSocket ?? openSocket)(...args),
  });
}
