import type { $ZodType } from 'zod/v4/core';
import type { Channel, RequestSchemas } from '../channel/contract.js';
import { connect, type Client } from '../client/client.js';
import type { ConnectOptions } from '../client/options.js';
import { openSocket } from '../client/socket.js';
import { microtask } from '../core/event-loop.js';

export type AnyChannel = Channel<$ZodType, $ZodType, RequestSchemas>;

/** A component that uses a client, with the options of its latest render. */
export interface Holder {
  readonly current: ConnectOptions;
}

interface Shared {
  readonly client: Client;
  readonly holders: Set<Holder>;
}

const sharedByChannel = /* @__PURE__ */ new WeakMap<AnyChannel, Map<string, Shared>>();

/** Equal for two calls that may share a client. Of a function, only its presence counts. */
export function identify(url: string, options: object): string {
  return JSON.stringify([url, options], (_name, value: unknown) => {
    if (typeof value === 'function') return true;
    if (typeof value !== 'object' || value === null || Array.isArray(value)) return value;
    return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
  });
}

/** The client that is open for `id`, if any. It opens nothing, so a render may call it. */
export function peek(channel: AnyChannel, id: string): Client | undefined {
  return sharedByChannel.get(channel)?.get(id)?.client;
}

/** Connects, unless another holder has. Returns how to let go. */
export function hold(channel: AnyChannel, id: string, url: string, holder: Holder): () => void {
  const byId = sharedByChannel.get(channel) ?? new Map<string, Shared>();
  sharedByChannel.set(channel, byId);
  const shared = byId.get(id) ?? share(channel, url, holder);
  byId.set(id, shared);
  shared.holders.add(holder);
  return () => {
    shared.holders.delete(holder);
    // StrictMode, and a page that replaces another, take hold again before this runs.
    microtask(() => {
      if (shared.holders.size > 0 || byId.get(id) !== shared) return;
      byId.delete(id);
      void shared.client.close();
    });
  };
}

function share(channel: AnyChannel, url: string, first: Holder): Shared {
  const holders = new Set<Holder>();
  const latest = (): ConnectOptions => (holders.values().next().value ?? first).current;
  const client = connect(url, channel, {
    ...first.current,
    token: first.current.token && (() => latest().token?.()),
    createSocket: (...args) => (latest().createSocket ?? openSocket)(...args),
  });
  return { client, holders };
}
