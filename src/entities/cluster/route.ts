/*
 * This node's calls to one entity that it does not own. They keep their order when the owner
 * changes: once one call has come back, none is sent until all the others have ended or come back too.
 */
import { now } from '../../core/env.js';
import { failure } from '../../core/errors.js';
import type { Cancel } from '../../core/sink.js';
import { tracing, type Span } from '../../core/tracing.js';
import { RETRY_PERIOD, type EntityCall } from '../call.js';
import { unavailable } from '../errors.js';
import type { EncodedState, StateCodec } from '../state-codec.js';
import { asReturned, fromWatched, type Caller, type RemoteNode } from './remote-node.js';

/** What a route needs of its router. */
export interface RouteOwner {
  /** The name of the entities. */
  readonly name: string;
  readonly codec: StateCodec;
  /** The route has calls to send, and no owner to send them to. */
  findOwner(route: Route): void;
  countCalls(change: 1 | -1): void;
  /** The error that ends watches and streams, once this node is closing. */
  readonly refusal: (() => Error) | undefined;
}

export class Route {
  /** The token of the claim that is under way. */
  claim: string | undefined;
  /** Calls from nodes that have read that claim before its answer came back here. */
  readonly early: EntityCall[] = [];
  /** No claim is made before this time, so that a node that can reach the store gets the entity. */
  restsUntil = 0;
  /** Claims that led nowhere since the last answer. */
  misses = 0;
  /** Whether a call has come since the last sweep of unused routes. */
  wasUsed = true;
  /** In the order in which they were made. */
  readonly #calls = new Set<RoutedCall>();
  #owner: { readonly node: RemoteNode; readonly token: string } | undefined;
  #inFlight = 0;
  #onPlaced: (() => void) | undefined;

  constructor(
    readonly id: string,
    readonly router: RouteOwner,
  ) {}

  get isEmpty(): boolean {
    return this.#calls.size === 0;
  }

  /** Whether it has calls to send and no owner, with no call in flight and no claim under way. */
  get needsOwner(): boolean {
    return !this.#owner && this.#inFlight === 0 && this.claim === undefined && !this.isEmpty;
  }

  add(call: EntityCall): void {
    const routed = new RoutedCall(call, this);
    this.wasUsed = true;
    this.#calls.add(routed);
    this.router.countCalls(1);
    if (this.#owner?.node.isReachable) routed.send(this.#owner.node, this.#owner.token);
    else this.lostOwner();
  }

  sendTo(node: RemoteNode, token: string): void {
    this.#owner = { node, token };
    // A call that cannot be sent fails at once, and its caller may make another in turn.
    const refused = [...this.#calls].flatMap((routed) => routed.trySend(node, token) ?? []);
    for (const fail of refused) fail();
    this.#onPlaced?.();
  }

  /** If calls wait for an owner, this resolves once they have one or have ended. Streams do not count. */
  whenPlaced(): Promise<void> | undefined {
    if (!this.#hasUnplacedCalls) return undefined;
    return new Promise((resolve) => (this.#onPlaced = () => this.#hasUnplacedCalls || resolve()));
  }

  /** Empties the route, since this node has become the owner. */
  takeCalls(): EntityCall[] {
    return [...this.#calls].map((routed) => routed.detach());
  }

  /** Fails the calls that have waited for an owner for longer than `timeout`. */
  expire(timeout: number, cause: unknown): void {
    const time = now();
    for (const routed of [...this.#calls]) {
      const { kind, isInDoubt } = routed.call;
      const limit = isInDoubt ? Math.max(RETRY_PERIOD, timeout) : timeout;
      if (kind !== 'watch' && time - routed.waitingSince > limit) routed.fail(unavailable(cause));
    }
  }

  /** The session has ended, perhaps in a stall, which is no time spent looking for an owner. */
  restartWaits(): void {
    for (const routed of [...this.#calls]) if (!routed.isInFlight) routed.returned(false);
  }

  /** Fails the calls that may never end, or with `evenOthers` all of them. */
  failStreams(error: () => Error, evenOthers: boolean): void {
    for (const routed of [...this.#calls]) if (evenOthers || routed.isStream) routed.abort(error());
  }

  countInFlight(change: 1 | -1): void {
    this.#inFlight += change;
  }

  lostOwner(): void {
    this.#owner = undefined;
    this.#findOwner();
  }

  remove(routed: RoutedCall): void {
    if (!this.#calls.delete(routed)) return;
    this.#findOwner();
    this.router.countCalls(-1);
    this.#onPlaced?.();
  }

  get #hasUnplacedCalls(): boolean {
    if (!this.#owner) for (const { isStream } of this.#calls) if (!isStream) return true;
    return false;
  }

  #findOwner(): void {
    if (this.needsOwner) this.router.findOwner(this);
  }
}

/** One call on a route. It waits for an owner or is in flight to one, perhaps several times over. */
class RoutedCall implements Caller {
  waitingSince = now();
  isStream: boolean;
  readonly #route: Route;
  /** It is set while the call is in flight. */
  #cancel: Cancel | undefined;
  #span: Span | undefined;

  constructor(
    readonly call: EntityCall,
    route: Route,
  ) {
    this.#route = route;
    this.isStream = call.kind === 'watch';
    call.withdraw = (): void => void this.detach();
  }

  get closed(): boolean {
    return this.call.sink.closed === true;
  }

  get isInFlight(): boolean {
    return this.#cancel !== undefined;
  }

  send(node: RemoteNode, token: string): void {
    this.trySend(node, token)?.();
  }

  /** If the call cannot be sent, the result fails it. */
  trySend(node: RemoteNode, token: string): (() => void) | undefined {
    const { call } = this;
    const { tracer } = tracing;
    if (tracer && !call.wakesInbox)
      this.#span = call.context.runInAsyncScope(() =>
        tracer.start('remote call', call.message, undefined, this.#route.router.name),
      );
    try {
      this.#cancel = node.send(call, token, this.#span?.carrier, this);
    } catch (error) {
      return () => this.fail(error);
    }
    this.#route.countInFlight(1);
    return undefined;
  }

  /** Takes the call off its route. */
  detach(error?: unknown): EntityCall {
    this.#land(error);
    this.call.withdraw = undefined;
    this.#route.remove(this);
    return this.call;
  }

  fail(error: unknown): void {
    this.detach(error).fail(error);
  }

  /** Ends the call without its answer. */
  abort(error: Error): void {
    this.call.isInDoubt ||= this.isInFlight && !this.isStream;
    this.fail(error);
  }

  returned(mayHaveRun: boolean): void {
    const { call } = this;
    const cause = failure(
      'UNAVAILABLE',
      'The node that ran the entity has gone, or has given it up.',
    );
    this.#land(cause);
    this.waitingSince = now();
    this.#route.lostOwner();
    if (mayHaveRun) call.loseTrack(cause);
    else call.setBack(unavailable(cause));
    if (call.hasEnded) this.detach();
  }

  streaming(): void {
    const { sink, context } = this.call;
    const { refusal } = this.#route.router;
    this.isStream = true;
    if (refusal) this.abort(refusal());
    else context.runInAsyncScope(() => sink.streaming?.());
  }

  next(value: unknown): Promise<void> | void {
    const { sink, context, kind } = this.call;
    this.#route.misses = 0;
    if (kind !== 'watch') return context.runInAsyncScope(sink.next, sink, value);
    let state: EncodedState;
    try {
      state = fromWatched(value, this.call.id, this.#route.router.codec);
    } catch (error) {
      return this.fail(error);
    }
    return context.runInAsyncScope(sink.next, sink, state);
  }

  error(error: unknown): void {
    const returned = asReturned(error);
    if (returned) {
      this.call.isInDoubt ||= returned.isInDoubt;
      return this.returned(false);
    }
    this.call.hasBegun = true;
    this.#route.misses = 0;
    this.fail(error);
  }

  complete(): void {
    const { sink, context, hasEnded } = this.detach();
    this.#route.misses = 0;
    if (!hasEnded) context.runInAsyncScope(sink.complete, sink);
  }

  #land(error: unknown): void {
    this.#span?.end(error);
    this.#span = undefined;
    if (!this.#cancel) return;
    this.#cancel();
    this.#cancel = undefined;
    this.#route.countInFlight(-1);
  }
}
