/*
 * Sends each call to its entity's owner. The first node to call an entity that has no owner claims
 * it, and releases it when it stops. A call names the claim that its sender knows of, and a node
 * gives back any call for another claim. So it never takes a later call after refusing an earlier one.
 */
import { detachedContext } from '../../core/async-context.js';
import { macrotask, now, startTimer } from '../../core/env.js';
import { failure, type ActorwireError } from '../../core/errors.js';
import type { Cancel } from '../../core/sink.js';
import { quote, reasonOf } from '../../core/text.js';
import { EntityCall } from '../call.js';
import { closed } from '../errors.js';
import type { Host, Owners, Router } from '../host.js';
import type { StateCodec } from '../state-codec.js';
import { parseTagged } from '../tagged-json.js';
import type { Batch } from './link.js';
import {
  OFFERED,
  type EntityPlacement,
  type Owner,
  type PlacementSession,
  type SessionListener,
} from './placement.js';
import { Rebalancer, type Balanced, type Load } from './rebalancer.js';
import { RemoteAnswer, RemoteNode, type Frame } from './remote-node.js';
import { Route, type RouteOwner } from './route.js';

const MAX_CALLS = 250_000;
const MAX_IDS = 1000;
// A call waits this much longer for an owner than the lease of a dead one lasts.
const GRACE = 4000;
const RETRY_DELAY = 50;
const OUTAGE_RETRY_DELAY = 250;
/** How long a node leaves an entity to the others after its own store has failed it. */
const REST = 500;
const SWEEP_PERIOD = 10_000;

interface Claim {
  readonly session: PlacementSession;
  readonly token: string;
}

const ignore = (): void => {};

export class ClusterRouter implements Router, RouteOwner, SessionListener {
  readonly name: string;
  readonly codec: StateCodec;
  refusal: (() => ActorwireError) | undefined;
  readonly #host: Host;
  readonly #leaseTimeout: number;
  readonly #ownerTimeout: number;
  readonly #cancelJoin: Cancel;
  /** The entities that run here. After a session has ended, its entries stay until they have stopped. */
  readonly #owned = new Map<string, Claim>();
  readonly #routes = new Map<string, Route>();
  readonly #nodes = new Map<string, RemoteNode>();
  /** The routes to claim in the next macrotask, and those to claim after a delay. */
  readonly #toClaim = new Set<Route>();
  readonly #toRetry = new Set<Route>();
  /** The entities to release, by the node that is to get them, if there is one. */
  readonly #toRelease = new Map<string | undefined, string[]>();
  /** These are released too, but their next owner must fence them. */
  #toAbandon: string[] = [];
  #rebalancer: Rebalancer | undefined;
  #session: PlacementSession | undefined;
  #lastOutage: ActorwireError | undefined;
  #claims = 0;
  #calls = 0;
  #isFlushDue = false;
  #cancelRetry: Cancel | undefined;
  #cancelComparison: Cancel | undefined;
  #cancelSweep: Cancel = ignore;
  #onDrained: (() => void) | undefined;
  #hasEnded = false;

  constructor(host: Host, placement: EntityPlacement) {
    this.#host = host;
    this.name = host.settings.name;
    this.codec = host.settings.codec;
    this.#leaseTimeout = placement.leaseTimeout;
    this.#ownerTimeout = placement.leaseTimeout + GRACE;
    this.#cancelJoin = detachedContext().runInAsyncScope(() => {
      this.#sweepRoutes();
      if (host.settings.rebalance) {
        this.#rebalancer = new Rebalancer({
          owned: this.#owned,
          version: this.codec.version,
          announce: (load) => this.#announce(load),
          stop: (id) => (this.#owns(id) ? host.stopToMove(id) : undefined),
        });
      }
      return placement.join(host.settings.name, this);
    });
  }

  // Routing

  send(call: EntityCall): void {
    // Finding the lease lost abandons a running entity, which gives its calls back in order. One that
    // started afterwards would never be abandoned, so its call must wait for an owner.
    if (this.#owned.has(call.id)) this.checkLease();
    if (this.#owns(call.id) || this.#host.isRunning(call.id)) {
      this.#host.deliver(call);
    } else if (this.#calls >= MAX_CALLS) {
      call.fail(failure('OVERLOADED', `${MAX_CALLS} calls are waiting for other nodes already.`));
    } else if (this.refusal && (this.#hasEnded || call.kind === 'watch')) {
      call.fail(this.refusal());
    } else if (!call.hasEnded) {
      this.#routeTo(call.id).add(call);
    }
  }

  checkLease(): void {
    this.#session?.checkLease();
  }

  stopped(id: string, calls: readonly EntityCall[], hasLostStore: boolean): void {
    this.checkLease();
    const heir = this.#rebalancer?.takeHeir(id);
    if (!this.#owns(id)) {
      this.#disown(id);
    } else if (hasLostStore) {
      this.#releaseUnlessRunning(id);
      if (calls.length > 0) this.#routeTo(id).restsUntil = now() + REST;
    } else if (heir !== undefined) {
      this.#releaseUnlessRunning(id, heir);
    }
    for (const call of calls) {
      const mayStay = this.#owned.has(id) && !this.refusal;
      if (call.sink instanceof RemoteAnswer && !mayStay) call.sink.giveBack();
      else call.context.runInAsyncScope(this.send, this, call);
    }
    if (heir !== undefined) this.#start(id);
    this.#releaseUnlessRunning(id);
  }

  findOwner(route: Route): void {
    if (this.#toClaim.has(route) || this.#toRetry.has(route)) return;
    // One miss is usual, since an entity may have stopped since the last call to it.
    if (this.#session && route.misses < 3 && now() >= route.restsUntil) {
      this.#toClaim.add(route);
      return this.#scheduleFlush();
    }
    this.#toRetry.add(route);
    const delay = this.#session ? RETRY_DELAY : OUTAGE_RETRY_DELAY;
    this.#cancelRetry ??= detachedContext().runInAsyncScope(() =>
      startTimer(delay, () => this.#retry()),
    );
  }

  countCalls(change: 1 | -1): void {
    this.#calls += change;
    this.#checkDrained();
  }

  // The session

  joined(session: PlacementSession): void {
    this.#session = session;
    this.#lastOutage = undefined;
    this.#compareAfterLease();
    this.#retry();
  }

  left(): Promise<void> {
    const nodes = [...this.#nodes.values()];
    this.#session = undefined;
    this.#toRelease.clear();
    this.#toAbandon = [];
    this.#nodes.clear();
    for (const route of [...this.#routes.values()]) route.restartWaits();
    for (const node of nodes) node.close();
    this.#host.abandonAll();
    // The next owner must not load an entity while a write to it is still on its way.
    return this.#host.store.afterCurrentSave();
  }

  received(text: string): void {
    const session = this.#session;
    session?.checkLease();
    if (!session?.holdsLease()) return;
    try {
      const batch = parseTagged(text) as Batch<Frame>;
      if (typeof batch.from !== 'string') throw new Error('it names no sender.');
      this.#nodeOf(session, batch.from).receive(batch, text.length);
    } catch (cause) {
      const what = `A message between the nodes of ${quote(this.#host.settings.name)}`;
      this.#host.report(
        failure('PROTOCOL', `${what} could not be read: ${reasonOf(cause)}`, cause),
      );
    }
  }

  checkNodes(): (live: ReadonlySet<string>) => void {
    // A node that is first heard of after this moment may have joined after the list was read.
    const known = [...this.#nodes];
    return (live) => {
      for (const [name, node] of known) {
        if (!live.has(name) && this.#nodes.delete(name)) node.close();
      }
    };
  }

  report(error: ActorwireError): void {
    this.#lastOutage = error;
    this.#host.report(error);
  }

  /**
   * If the placement has just lost its data, an earlier owner may go on writing until its lease has run
   * out. An entity here that only reads would never hear of that, so each then looks at the store once.
   */
  #compareAfterLease(): void {
    this.#cancelComparison?.();
    if (this.#hasEnded) return;
    this.#cancelComparison = startTimer(this.#leaseTimeout, () =>
      this.#host.compareVersions(this.#leaseTimeout),
    );
  }

  // Closing

  async owners(id: string): Promise<Owners> {
    const session = this.#session;
    if (!session) throw failure('UNAVAILABLE', 'This node has not joined its placement.');
    return { self: session.node, owner: await session.ownerOf(id) };
  }

  whenPlaced(): Promise<void>[] {
    return [...this.#routes.values()].flatMap((route) => route.whenPlaced() ?? []);
  }

  async close(): Promise<void> {
    this.#refuse(false);
    void this.#host.stopAll();
    await new Promise<void>((resolve) => {
      this.#onDrained = resolve;
      this.#checkDrained();
    });
    await this.#leave().catch(ignore);
    this.terminate();
  }

  terminate(): void {
    this.#hasEnded = true;
    this.#refuse(true);
    this.#cancelJoin();
    this.#cancelComparison?.();
    this.#cancelRetry?.();
    this.#cancelSweep();
  }

  #refuse(evenOthers: boolean): void {
    this.#rebalancer?.close();
    const refusal = (this.refusal = (): ActorwireError => closed(this.#host.settings.name));
    for (const route of [...this.#routes.values()]) route.failStreams(refusal, evenOthers);
  }

  #checkDrained(): void {
    // The check is repeated later, since a call may be between a route and the host just now.
    const isDrained = (): boolean => this.#calls === 0 && this.#owned.size === 0;
    if (this.#onDrained && isDrained()) macrotask(() => isDrained() && this.#onDrained?.());
  }

  /** Every call that was sent to this node is given back first, so that none is left in doubt. */
  async #leave(): Promise<void> {
    const session = this.#session;
    this.#flush();
    // Acknowledgements stop with the listening, and a backlog that left at once could flood its node.
    await Promise.all([...this.#nodes.values()].map(({ link }) => link.drained()));
    await session?.stopListening();
    for (const { link } of this.#nodes.values()) link.flush(Infinity);
    await session?.leave();
  }

  // Owners

  #accept(call: EntityCall, token: string): void {
    const route = this.#routes.get(call.id);
    // Only the answer to the claim says whether the entity must be fenced first.
    if (route?.claim === token) return void route.early.push(call);
    const isOwn = this.#owns(call.id) && this.#owned.get(call.id)?.token === token;
    if (isOwn && !this.refusal) this.#host.deliver(call);
    else (call.sink as RemoteAnswer).giveBack();
    // No other node can have an entity that is offered to this one, until this one has claimed it.
    const isUnclaimed = token === OFFERED && !this.#owns(call.id) && route?.isEmpty !== false;
    if (isUnclaimed) this.#start(call.id);
  }

  /** Has the entity's owner start it, by a call for an alarm that need not be due. */
  #start(id: string): void {
    const sink = { next: ignore, error: ignore, complete: ignore };
    detachedContext().runInAsyncScope(() =>
      this.send(new EntityCall(id, 'alarm', 'alarm', [0], undefined, sink)),
    );
  }

  #announce(load: Load): ReturnType<Balanced['announce']> {
    this.checkLease();
    const session = this.#session;
    if (!session) return undefined;
    for (const name of session.nodes) if (name !== session.node) this.#nodeOf(session, name);
    const peers = [...this.#nodes.values()].filter((node) => node.isReachable);
    for (const peer of peers) peer.announce(load);
    return { self: session.node, peers };
  }

  #owns(id: string): boolean {
    return this.#session !== undefined && this.#owned.get(id)?.session === this.#session;
  }

  #disown(id: string): void {
    this.#owned.delete(id);
    this.#host.doubts.disown(id);
  }

  #routeTo(id: string): Route {
    const route = this.#routes.get(id) ?? new Route(id, this);
    this.#routes.set(id, route);
    return route;
  }

  #own(route: Route, claim: Claim, isInherited: boolean): void {
    if (isInherited) this.#host.doubts.inherit(route.id);
    this.#owned.set(route.id, claim);
    this.#routes.delete(route.id);
    // Its claim stays set meanwhile, so that it does not ask for an owner as it empties.
    const calls = route.takeCalls();
    route.claim = undefined;
    for (const call of calls) call.context.runInAsyncScope(this.send, this, call);
  }

  #releaseUnlessRunning(id: string, heir?: string): void {
    if (this.#host.isRunning(id)) return;
    if (this.#owned.has(id)) {
      if (this.#host.doubts.has(id)) this.#toAbandon.push(id);
      else if (this.#toRelease.has(heir)) this.#toRelease.get(heir)?.push(id);
      else this.#toRelease.set(heir, [id]);
    }
    this.#disown(id);
    this.#scheduleFlush();
    this.#checkDrained();
  }

  #scheduleFlush(): void {
    if (this.#isFlushDue) return;
    this.#isFlushDue = true;
    detachedContext().runInAsyncScope(macrotask, undefined, () => this.#flush());
  }

  /** Releases go first, since this node may be claiming one of the same entities anew. */
  #flush(): void {
    this.checkLease();
    const session = this.#session;
    const wanted = [...this.#toClaim].filter((route) => route.needsOwner);
    const time = now();
    this.#isFlushDue = false;
    this.#toClaim.clear();
    const routes: Route[] = [];
    for (const route of wanted) {
      if (session && time >= route.restsUntil) routes.push(route);
      else this.findOwner(route);
    }
    if (!session) return;
    while (this.#toAbandon.length > 0)
      session.abandon(this.#toAbandon.splice(-MAX_IDS)).catch(ignore);
    for (const [heir, ids] of this.#toRelease)
      while (ids.length > 0) session.release(ids.splice(-MAX_IDS), heir).catch(ignore);
    this.#toRelease.clear();
    while (routes.length > 0) void this.#claim(session, routes.splice(0, MAX_IDS));
  }

  async #claim(session: PlacementSession, routes: readonly Route[]): Promise<void> {
    const token = (this.#claims++).toString(36);
    for (const route of routes) route.claim = token;
    const ids = routes.map(({ id }) => id);
    const owners = await session.claim(ids, token).catch((): Owner[] => []);
    for (const [index, route] of routes.entries()) {
      session.checkLease();
      const owner = session.holdsLease() ? owners[index] : undefined;
      if (owner?.node === session.node) this.#own(route, { session, token }, owner.isInherited);
      else this.#direct(route, owner && this.#nodeOf(session, owner.node), owner?.token ?? '');
      for (const call of route.early.splice(0))
        call.context.runInAsyncScope(this.#accept, this, call, token);
      this.#releaseUnlessRunning(route.id);
    }
  }

  #direct(route: Route, node: RemoteNode | undefined, token: string): void {
    route.claim = undefined;
    route.misses++;
    if (node?.isReachable) route.sendTo(node, token);
    else route.lostOwner();
  }

  #retry(): void {
    // After a stall this ends the session, and so restarts the waits before they are judged.
    this.checkLease();
    const routes = [...this.#toRetry];
    const cause =
      this.#lastOutage ?? new Error(`No node took the entity in ${this.#ownerTimeout} ms.`);
    this.#cancelRetry?.();
    this.#cancelRetry = undefined;
    for (const route of routes) route.expire(this.#ownerTimeout, cause);
    for (const route of routes) {
      this.#toRetry.delete(route);
      if (route.needsOwner) this.#toClaim.add(route);
    }
    this.#scheduleFlush();
  }

  #nodeOf(session: PlacementSession, name: string): RemoteNode {
    let node = this.#nodes.get(name);
    if (!node) {
      node = new RemoteNode(session, name, this.name, (call, token) => this.#accept(call, token));
      this.#nodes.set(name, node);
    }
    return node;
  }

  /** A route outlives its calls for a while, which spares the next call a question to Redis. */
  #sweepRoutes(): void {
    for (const [id, route] of this.#routes) {
      if (route.isEmpty && !route.wasUsed && route.claim === undefined) this.#routes.delete(id);
      route.wasUsed = false;
    }
    this.#cancelSweep = startTimer(SWEEP_PERIOD, () => this.#sweepRoutes());
  }
}
