/*
 * Gives each key its own copy of some layers, all around one inner service. The number of keys is
 * bounded, so an idle key is evicted when a new one needs its place.
 *
 * The pitfall is that a new copy of a rate limit is a new allowance. A layer that remembers past calls
 * therefore says for how long, through `keepKeyFor`, and its key is not evicted before then.
 */
import { detachedContext } from '../../core/async-context.js';
import { clockFollower, steadyNow } from '../../core/clock.js';
import { failure } from '../../core/errors.js';
import { LinkedList, ListNode } from '../../core/linked-list.js';
import { checkCount, checkOption } from '../../core/options.js';
import { sharedAcrossBuilds } from '../../core/shared.js';
import type { Sink } from '../../core/sink.js';
import { BasicService, dispatchOf } from '../basic-service.js';
import { ForwardingCall, refuse } from '../call.js';
import { notPromise } from '../callbacks.js';
import type { TransparentLayer } from '../layer.js';
import { checkWait, withTimers } from '../readiness.js';
import type { Service } from '../service.js';

/** How many keys `perKey` remembers, and for how long. */
export interface PerKeyOptions {
  /**
   * The most keys at once. When none of them can be forgotten, a new key fails with `OVERLOADED`.
   * @default 10_000
   */
  readonly maxKeys?: number | undefined;
  /**
   * How long a key is kept at least after its last call, in milliseconds. Set it for a layer of your
   * own that remembers calls. The library's layers keep their key for as long as they need it.
   * @default 0
   */
  readonly idleTimeout?: number | undefined;
}

/** Gives each key its own copy of `layer`, such as a rate limit for each user. */
export function perKeyLayer<AnyRequest, AnyResponse = unknown>(
  keyOf: (request: AnyRequest) => unknown,
  layer: TransparentLayer<NoInfer<AnyRequest>, AnyResponse>,
  options: PerKeyOptions = {},
): TransparentLayer<AnyRequest, AnyResponse> {
  const { maxKeys = 10_000, idleTimeout = 0 } = options;
  checkCount('maxKeys', maxKeys);
  const isTime = typeof idleTimeout === 'number' && idleTimeout >= 0;
  checkOption('idleTimeout', idleTimeout, isTime, 'a number from 0');
  checkOption('The layer of perKey', layer, typeof layer === 'function', 'a layer');
  return <Request extends AnyRequest, Response extends AnyResponse>(
    inner: Service<Request, Response>,
  ) => {
    const table = new KeyTable(() => layer(inner), maxKeys, idleTimeout);
    keepKeyFor(() => table.timeLeft);
    // It is ready when the inner service is, since one key at its limit must not hold up the others.
    const readiness = withTimers(inner, table.followClock);
    return new BasicService<Request, Response>(readiness, (request, sink) => {
      table.followClock();
      let entry: Entry<Request, Response>;
      try {
        entry = table.acquire(notPromise('The key of perKey', keyOf(request)));
      } catch (error) {
        return refuse(sink, error);
      }
      const call = new KeyedCall(sink, () => table.release(entry));
      return call.start(dispatchOf(entry.service), request);
    });
  };
}

/** For how many more milliseconds a layer's memory of past calls matters. */
type TimeLeft = () => number;

/** Set while the layers of a key are being built. They may be wrapped in any function of a user's. */
const building = /* @__PURE__ */ sharedAcrossBuilds<{ timesLeft?: TimeLeft[] }>(
  'perKey',
  () => ({}),
);

/** A layer calls this while it wraps a service. Outside `perKey`, it does nothing. */
export function keepKeyFor(timeLeft: TimeLeft): void {
  building.timesLeft?.push(timeLeft);
}

class Entry<Request, Response> extends ListNode {
  calls = 0;
  /** When the key may be evicted, by {@link steadyNow}. It is set as the last call ends. */
  expiry = 0;
  readonly timesLeft: TimeLeft[] = [];
  readonly service: Service<Request, Response>;

  constructor(
    readonly key: unknown,
    build: () => Service<Request, Response>,
  ) {
    super();
    const outer = building.timesLeft;
    building.timesLeft = this.timesLeft;
    try {
      this.service = detachedContext().runInAsyncScope(build);
    } finally {
      building.timesLeft = outer;
    }
  }
}

class KeyTable<Request, Response> {
  readonly #entries = new Map<unknown, Entry<Request, Response>>();
  /** The entries with no call, the longest idle first. */
  readonly #idle = new LinkedList<Entry<Request, Response>>();
  /** No idle entry expires before this, so a flood of new keys is refused without a search. */
  #firstExpiry = Infinity;
  #lastExpiry = -Infinity;
  readonly followClock = clockFollower(() => {
    for (const entry of this.#entries.values()) if (entry.calls > 0) checkWait(entry.service);
  });

  constructor(
    private readonly build: () => Service<Request, Response>,
    private readonly maxKeys: number,
    private readonly idleTimeout: number,
  ) {}

  get timeLeft(): number {
    return this.#lastExpiry - steadyNow();
  }

  /** Counts a call for the key. Throws `OVERLOADED` if it is new and there is no room. */
  acquire(key: unknown): Entry<Request, Response> {
    let entry = this.#entries.get(key);
    if (!entry) {
      if (this.#entries.size >= this.maxKeys && !this.#evictOne()) {
        const message = `All ${this.maxKeys} keys of perKey are in use. Try again later, or raise maxKeys.`;
        throw failure('OVERLOADED', message);
      }
      this.#entries.set(key, (entry = new Entry(key, this.build)));
    }
    this.#idle.remove(entry);
    entry.calls++;
    return entry;
  }

  release(entry: Entry<Request, Response>): void {
    if (--entry.calls > 0) return;
    const timeLeft = Math.max(this.idleTimeout, ...entry.timesLeft.map((read) => read()));
    entry.expiry = steadyNow() + timeLeft;
    this.#firstExpiry = Math.min(this.#firstExpiry, entry.expiry);
    this.#lastExpiry = Math.max(this.#lastExpiry, entry.expiry);
    this.#idle.push(entry);
  }

  #evictOne(): boolean {
    const time = steadyNow();
    if (time < this.#firstExpiry) return false;
    let firstExpiry = Infinity;
    for (let entry = this.#idle.first; entry; entry = entry.nextNode) {
      if (entry.expiry <= time) {
        this.#idle.remove(entry);
        return this.#entries.delete(entry.key);
      }
      firstExpiry = Math.min(firstExpiry, entry.expiry);
    }
    this.#firstExpiry = firstExpiry;
    return false;
  }
}

class KeyedCall<Response> extends ForwardingCall<Response> {
  constructor(
    sink: Sink<Response>,
    protected override readonly release: () => void,
  ) {
    super(sink);
  }
}
