import type { AnyChannel } from '../channel/contract.js';
import { connect, type Client } from '../client/client.js';
import type { ConnectOptions } from '../client/options.js';
import { openSocket } from '../client/socket.js';
import { microtask } from '../core/env.js';
import type { Cancel } from '../core/sink.js';

let renders = 0;

/** One component's use of one client, with the options of the component's latest render. */
export class Holder {
  options: ConnectOptions = {};
  /** The holder that rendered last has the highest number. */
  renderNumber = 0;

  /** A render that suspends counts too, since the client may need its token before it commits. */
  rendered(options: ConnectOptions): void {
    this.options = options;
    this.renderNumber = ++renders;
  }
}

interface Shared {
  client?: Client;
  /** A holder is listed once for each hold that it has. */
  readonly holders: Holder[];
}

const sharedByChannel = /* @__PURE__ */ new WeakMap<AnyChannel, Map<string, Shared>>();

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

/** The client calls the functions of whichever holder rendered last. */
function connectFor(url: string, channel: AnyChannel, first: Holder, holders: Holder[]): Client {
  const later = (a: Holder, b: Holder): Holder => (b.renderNumber > a.renderNumber ? b : a);
  const latest = (): ConnectOptions => holders.reduce(later, holders[0] ?? first).options;
  const { token, backoff } = first.options;
  const random = backoff?.random;
  return connect(url, channel, {
    ...first.options,
    token: token && (() => latest().token?.()),
    backoff: { ...backoff, random: random && (() => (latest().backoff?.random ?? random)()) },
    createSocket: (...args) => (latest().createSocket ?? openSocket)(...args),
  });
}
