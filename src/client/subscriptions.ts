import { Subject } from 'rxjs';
import type { ClientFrame, Wanted } from '../channel/client-frames.js';
import type { StreamContract } from '../channel/contract.js';
import { isLargerThan } from '../channel/frames.js';
import type { Address, ServerFrameOf } from '../channel/server-frames.js';
import { macrotask, sharedMacrotask } from '../core/env.js';
import { failure, type ActorwireError, type Report } from '../core/errors.js';
import { remoteError } from './refusals.js';
import {
  ClientSubscription,
  type Gap,
  type Position,
  type StreamOwner,
  type Topic,
} from './stream.js';

export type FeedFrame = ServerFrameOf<
  | 'msg'
  | 'msgs'
  | 'states'
  | 'retire'
  | 'at'
  | 'gap'
  | 'snapshot'
  | 'synced'
  | 'position'
  | 'status'
  | 'subscribed'
  | 'denied'
>;

/** What the server that was last greeted can do. */
export interface ServerAbilities {
  /** It has named streams, and tells each subscription its own position and status. */
  readonly hasStreams: boolean;
  readonly maxMessageSize: number;
}

// A subscription's position and the frame around it take at most this many bytes in a hello.
const POSITION_SIZE = 160;

/** What the client watches, and how far it has read in each. It acts on the frames of the server's feed. */
export class Subscriptions implements StreamOwner {
  declare beforeAnswer?: () => void;
  readonly main: ClientSubscription;
  readonly gaps = new Subject<Gap>();
  /** How far the subscriptions that are not held have read. */
  readonly position: Position = { epoch: '', seq: 0 };
  readonly #byId = new Map<number, ClientSubscription>();
  readonly #byAddress = new Map<string | number, ClientSubscription>();
  /** The views are held weakly, since an application may ask for ever new params. */
  readonly #views = new Map<string, { deref(): Topic<unknown> | undefined }>();
  /** At this size, `#views` drops the keys whose views have been collected. */
  #sweepAt = 0;
  /** The subscriptions that the message being read has changed. */
  readonly #touched = new Set<ClientSubscription>();
  #server: ServerAbilities | undefined;
  #lastId = 0;
  /** The subscriptions up to this id were asked for before the client last left one. */
  #lastIdAtLeave = 0;
  #ended: { readonly refusal: ActorwireError | undefined } | undefined;

  constructor(
    toClient: StreamContract,
    readonly report: Report,
    private readonly post: (frame: ClientFrame) => void,
    readonly snapshotTimeout = Infinity,
  ) {
    this.main = new ClientSubscription(this, toClient, {});
  }

  /** The one view for `key`, however often it is asked for. */
  view(key: string, stream: StreamContract, wanted: Omit<Wanted, 'id'>): Topic<unknown> {
    const views = this.#views;
    const known = views.get(key)?.deref();
    if (known) return known;
    if (views.size >= this.#sweepAt) {
      for (const [name, ref] of views) if (!ref.deref()) views.delete(name);
      this.#sweepAt = 2 * views.size;
    }
    const { view } = new ClientSubscription(this, stream, wanted);
    views.set(key, typeof WeakRef === 'function' ? new WeakRef(view) : { deref: () => view });
    return view;
  }

  join(subscription: ClientSubscription): void {
    if (this.#ended) return subscription.end(this.#ended.refusal);
    const id = (subscription.id = ++this.#lastId);
    this.#byId.set(id, subscription);
    if (this.#mayAsk(subscription)) this.post({ t: 'subscribe', ...subscription.wanted, id });
    subscription.setStatus('loading');
  }

  leave({ id, address, wanted: { topic } }: ClientSubscription): void {
    if (address !== undefined) this.#byAddress.delete(address);
    const wasAsked = this.#byId.delete(id) && (topic !== undefined || this.#server?.hasStreams);
    if (!wasAsked) return;
    this.#lastIdAtLeave = this.#lastId;
    this.post({ t: 'unsubscribe', ...(topic ? { topic } : { id }) });
  }

  reportGap(gap: Gap, concerned = this.#all()): void {
    if (concerned.length > 0) this.gaps.next(gap);
    for (const { gaps } of concerned) gaps.next(gap);
  }

  /** What a hello says of the subscriptions. Until the server says otherwise, each stays where it is. */
  describe(server: ServerAbilities): { topics: Wanted[]; mainSeq: number | undefined } {
    const { position, main } = this;
    this.#server = server;
    const isBehind = ({ position: own }: ClientSubscription): boolean =>
      !!own && (own.epoch !== position.epoch || own.seq < position.seq);
    const behind = this.#all().filter(isBehind);
    // An older server resumes everything from one position, which those that were held have not reached.
    const skipped = behind.filter(({ isHeld, wanted }) => isHeld && wanted.stream === undefined);
    if (!server.hasStreams) this.#lose('reconnect', skipped);
    for (const subscription of behind)
      if (!subscription.isHeld) subscription.position = { ...position };
    for (const subscription of this.#all()) subscription.isHeld = server.hasStreams;
    const topics = [...this.#byId.values()]
      .filter((subscription) => this.#mayAsk(subscription))
      .map(({ wanted, id, mirror, position: own }) => ({
        ...wanted,
        id,
        synced: mirror.synced,
        ...(server.hasStreams && own),
      }));
    const isMainHeld = main.isHeld && main.position?.epoch === position.epoch;
    return { topics, mainSeq: isMainHeld ? main.position?.seq : undefined };
  }

  /** Asks for topics that did not fit into the hello of an older server, and so lose their position. */
  rejoin(topics: readonly Wanted[]): void {
    for (const { topic, id } of topics) this.post({ t: 'subscribe', topic, id });
    const hadPosition = [...this.#byId.values()].filter(({ position }) => position);
    this.#lose('reconnect', hadPosition);
  }

  disconnected(): void {
    this.#byAddress.clear();
    this.#server = undefined;
    for (const subscription of this.#all()) {
      subscription.address = undefined;
      if (subscription.status === 'live') subscription.setStatus('stale');
    }
  }

  end(refusal: ActorwireError | undefined): void {
    const all = this.#all();
    this.#ended = { refusal };
    this.#byId.clear();
    this.#byAddress.clear();
    for (const subscription of all) subscription.end(refusal);
    for (const view of this.#views.values()) subscriptionOf(view.deref())?.end(refusal);
    this.gaps.complete();
  }

  /** Throws if a change does not fit the state that it is for. */
  handle(frame: FeedFrame): void {
    if (frame.t === 'subscribed' || frame.t === 'denied') return this.#decide(frame);
    if (frame.t === 'gap') return this.#onGap(frame);
    if (frame.t === 'at') return this.#advance(undefined, frame.seq);
    const subscription = this.#find(frame);
    // A subscription that was left may have been held, and then its numbers are not the connection's.
    if ('seq' in frame && frame.t !== 'position' && (subscription || !this.#server?.hasStreams)) {
      this.#advance(subscription, frame.seq);
    }
    if (!subscription) return;
    const { mirror } = subscription;
    this.#touched.add(subscription);
    switch (frame.t) {
      case 'msg':
        return mirror.accept(frame.d);
      case 'msgs':
        return frame.d.forEach((data) => mirror.accept(data));
      case 'states':
        for (let i = 0; i < frame.d.length; i += 2)
          mirror.change(String(frame.d[i]), frame.d[i + 1]);
        return;
      case 'retire':
        return mirror.retire(frame.key);
      case 'snapshot':
        return mirror.beginSnapshot();
      case 'synced':
        mirror.endSnapshot();
        return this.#deriveStatus(subscription);
      case 'position':
        return subscription.moveTo(frame.epoch ?? this.position.epoch, frame.seq, frame.held);
      case 'status':
        return subscription.setStatus(frame.status === 'live' ? 'live' : 'stale');
    }
  }

  /** Follows each message. Before an answer it is urgent, so that `latest$` is never behind that. */
  settle(isUrgent?: boolean): void {
    if (this.#touched.size === 0) return;
    for (const { mirror } of this.#touched) mirror.settle(isUrgent);
    if (isUrgent) this.#touched.clear();
    else for (const one of this.#touched) if (one.mirror.isSettled) this.#touched.delete(one);
  }

  /** After a gap every snapshot is asked for again, since a cut may come before the server sends it. */
  onGap(reason: string): void {
    this.#lose(reason, this.#all());
  }

  #lose(reason: string, concerned: ClientSubscription[]): void {
    for (const { mirror } of concerned) mirror.synced = false;
    this.reportGap({ reason }, concerned);
  }

  #all(): ClientSubscription[] {
    return [this.main, ...this.#byId.values()];
  }

  #find({ topic, s }: Address): ClientSubscription | undefined {
    const address = s ?? topic;
    return address === undefined ? this.main : this.#byAddress.get(address);
  }

  #advance(subscription: ClientSubscription | undefined, seq: number | undefined): void {
    const position = subscription?.isHeld ? subscription.position : this.position;
    if (position && seq !== undefined && seq > position.seq) position.seq = seq;
  }

  #onGap({ reason, epoch, seq, of }: ServerFrameOf<'gap'>): void {
    const concerned = of?.flatMap((address) => this.#find(address) ?? []) ?? this.#all();
    if (!of) Object.assign(this.position, epoch && { epoch }, seq !== undefined && { seq });
    else if (concerned[0]) this.#advance(concerned[0], seq);
    this.#lose(reason, concerned);
  }

  #decide(frame: ServerFrameOf<'subscribed' | 'denied'>): void {
    const subscription = this.#byId.get(frame.id);
    if (!subscription) return;
    if (frame.t === 'denied') return this.#onDenied(subscription, remoteError(frame.error));
    this.#byAddress.set((subscription.address = frame.s ?? frame.topic ?? ''), subscription);
    if (!this.#server?.hasStreams) subscription.position ??= { ...this.position };
    this.#deriveStatus(subscription);
  }

  /**
   * A stream is left only when the event loop turns, so the server may count it against those that
   * replace it. One that found no room therefore waits for that turn, and asks again if any has left.
   */
  #onDenied(subscription: ClientSubscription, error: ActorwireError): void {
    const { id, address, status } = subscription;
    const isNew = address === undefined && status === 'loading';
    this.#byId.delete(id);
    if (!isNew || error.code !== 'OVERLOADED') return subscription.fail(error);
    sharedMacrotask(() => {
      if (subscription.id !== id) return;
      if (id <= this.#lastIdAtLeave) this.join(subscription);
      else subscription.fail(error);
    });
  }

  /** An older server does not say when a topic is live. */
  #deriveStatus(subscription: ClientSubscription): void {
    const isLoaded = subscription.mirror.synced || !subscription.stream.keyOf;
    if (isLoaded && !this.#server?.hasStreams) subscription.setStatus('live');
  }

  /** Fails a subscription that the server could not even read, so that it costs no other. */
  #mayAsk(subscription: ClientSubscription): boolean {
    const { wanted, id } = subscription;
    const server = this.#server;
    if (!server) return false;
    const isUnknown = wanted.stream !== undefined && !server.hasStreams;
    const limit = server.maxMessageSize - POSITION_SIZE;
    if (!isUnknown && !isLargerThan(JSON.stringify(wanted), limit)) return true;
    const error = isUnknown
      ? failure('INVALID', 'The server is of a release that has no streams.')
      : failure('TOO_LARGE', "The subscription is over the server's maxMessageSize.");
    // It fails later, or a subscriber that tries again would loop.
    macrotask(() => subscription.id === id && subscription.fail(error));
    return false;
  }
}

/** The subscription behind what `client.topic` or `client.stream` gave. */
export function subscriptionOf(view: object | undefined): ClientSubscription | undefined {
  return (view as { subscription?: ClientSubscription } | undefined)?.subscription;
}
