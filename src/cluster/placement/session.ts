/*
 * One lease of one node, under a name that is never used again. The server judges the lease by its
 * clock, and the node stops trusting it a little earlier by its own. So no two nodes both believe
 * that they own an entity.
 */
import { now, startTimer, wallTime } from '../../core/env.js';
import { failure, type ActorwireError } from '../../core/errors.js';
import { advance, type Transitions } from '../../core/machine.js';
import type { Cancel } from '../../core/sink.js';
import { newNodeName } from '../../entities/cluster/node-name.js';
import type { Owner, PlacementSession, SessionListener } from '../../entities/cluster/placement.js';
import type { PlacementConnection, PlacementDriver, Predecessor, Renewal } from './driver.js';

const RENEWALS_PER_LEASE = 6;
/** A node trusts this part of its lease, since its clock and the server's may run at different speeds. */
const SAFE_PART = 0.9;
/** How long the next owner of an entity that was never released is told so. */
const REMEMBER_FOR = 600_000;

type State = 'joining' | 'joined' | 'renewing' | 'leaving' | 'ended';
type Event = 'join' | 'renew' | 'renewed' | 'leave' | 'end';

const TRANSITIONS: Transitions<State, Event> = {
  joining: { join: 'joined', end: 'ended' },
  joined: { renew: 'renewing', leave: 'leaving', end: 'ended' },
  renewing: { renewed: 'joined', leave: 'leaving', end: 'ended' },
  // The lease lasts, but it is not renewed and no message comes.
  leaving: { leave: 'leaving', end: 'ended' },
  ended: {},
};

export interface Ending {
  readonly error: ActorwireError;
  /** Resolves when the node may join again. */
  readonly mayRejoin: Promise<unknown> | undefined;
}

export class LeaseSession implements PlacementSession {
  readonly node = newNodeName();
  /** The server's epoch, once the node has joined. */
  epoch: string | undefined;
  nodes: readonly string[] = [];
  readonly #closing = new AbortController();
  #state: State = 'joining';
  #connection!: PlacementConnection;
  /** When the lease ends, by a clock that never jumps and by one that counts a machine's sleep. */
  #endsAt = { monotonic: 0, wall: 0 };
  /** While joined, the timer is that of the next renewal. Otherwise it is that of the lease's end. */
  #cancelTimer: Cancel | undefined;
  #onEnd!: (ending: Ending) => void;

  constructor(
    private readonly name: string,
    private readonly leaseTimeout: number,
    private readonly listener: SessionListener,
  ) {}

  /** Joins, and resolves when the session has ended. */
  run(driver: PlacementDriver, predecessor: Predecessor | undefined): Promise<Ending> {
    return new Promise((resolve) => {
      this.#onEnd = resolve;
      this.#join(driver, predecessor).catch((cause: unknown) => this.#end(cause));
    });
  }

  /** Closes the connection, which ends the session. */
  cancel(): void {
    this.#closing.abort(failure('CLOSED', 'Closed.'));
  }

  holdsLease(): boolean {
    return this.#isMember && now() < this.#endsAt.monotonic && wallTime() < this.#endsAt.wall;
  }

  checkLease(): void {
    if (!this.#isMember || this.holdsLease()) return;
    this.#end(new Error('the lease of this node ran out before it could be renewed'));
  }

  claim(ids: readonly string[], token: string): Promise<Owner[]> {
    return this.#watch(this.#connection.claim(ids, token));
  }

  /** It is only a look, so its failure does not end the session. */
  ownerOf(id: string): Promise<string | undefined> {
    return this.#connection.ownerOf(id);
  }

  release(ids: readonly string[], heir?: string): Promise<void> {
    return this.#watch(this.#connection.release(ids, heir));
  }

  abandon(ids: readonly string[]): Promise<void> {
    return this.#watch(this.#connection.abandon(ids));
  }

  send(node: string, text: string): Promise<boolean> {
    return this.#watch(this.#connection.send(node, text));
  }

  stopListening(): Promise<void> {
    if (this.#isMember) this.#enter('leave');
    return this.#watch(this.#connection.stopListening());
  }

  leave(): Promise<void> {
    return this.#watch(this.#connection.leave());
  }

  /** Whether the listener has been told that the session began, and not that it ended. */
  get #isMember(): boolean {
    return this.#state === 'joined' || this.#state === 'renewing' || this.#state === 'leaving';
  }

  #enter(event: Event): void {
    this.#state = advance(TRANSITIONS, this.#state, event);
    this.#cancelTimer?.();
    if (this.#state === 'joined') {
      const delay = this.leaseTimeout / RENEWALS_PER_LEASE;
      this.#cancelTimer = startTimer(delay, () => this.#startRenewal());
    } else if (this.#isMember) {
      this.#awaitEndOfLease();
    }
  }

  /** The timer may be early, since the lease may have been extended after it was set. */
  #awaitEndOfLease(): void {
    this.#cancelTimer = startTimer(Math.max(this.#endsAt.monotonic - now(), 1), () => {
      this.checkLease();
      if (this.#isMember) this.#awaitEndOfLease();
    });
  }

  async #join(driver: PlacementDriver, predecessor: Predecessor | undefined): Promise<void> {
    const { name, node, leaseTimeout } = this;
    const received = (text: string): void => this.listener.received(text);
    const member = { name, node, leaseTimeout, rememberFor: REMEMBER_FOR, received };
    this.#connection = await driver.connect(member, this.#closing.signal);
    void this.#connection.ended.then((cause) => this.#end(cause));
    const { epoch } = await this.#extend(() => this.#connection.join(predecessor));
    if (this.#state !== 'joining' || this.#closing.signal.aborted) return;
    this.epoch = epoch;
    this.#enter('join');
    this.listener.joined(this);
  }

  #startRenewal(): void {
    this.checkLease();
    if (this.#state !== 'joined') return;
    this.#enter('renew');
    this.#renew().catch((cause: unknown) => this.#end(cause));
  }

  async #renew(): Promise<void> {
    const judge = this.listener.checkNodes();
    const { live } = await this.#extend(() => this.#connection.renew());
    if (this.#state !== 'renewing') return;
    // What a dead node sent while it lived must be received before its calls are given up.
    await this.#connection.catchUp();
    this.checkLease();
    if (this.#state !== 'renewing') return;
    this.#enter('renewed');
    judge(new Set(live));
  }

  /** The lease counts from before the command, since the server may carry it out at once. */
  async #extend(command: () => Promise<Renewal>): Promise<Renewal> {
    const safe = this.leaseTimeout * SAFE_PART;
    const endsAt = { monotonic: now() + safe, wall: wallTime() + safe };
    const renewal = await command();
    // A lease that `holdsLease` has once denied must not come back, since calls were refused under it.
    this.checkLease();
    this.#endsAt = endsAt;
    this.nodes = renewal.live;
    // If this node dies during its sweep, the node that removes it will sweep in turn.
    if (renewal.isSweepDue) this.#sweep().catch((cause: unknown) => this.#end(cause));
    return renewal;
  }

  async #sweep(): Promise<void> {
    let page;
    do page = await this.#connection.sweep(page);
    while (page !== undefined);
  }

  /** Ends the session if the command fails, before its caller hears of that. */
  #watch<Result>(command: Promise<Result>): Promise<Result> {
    return command.catch((cause: unknown) => {
      this.#end(cause);
      throw cause;
    });
  }

  #end(cause: unknown): void {
    if (this.#state === 'ended') return;
    const wasMember = this.#isMember;
    this.#enter('end');
    this.#closing.abort(cause);
    this.#onEnd({
      error: this.#explain(cause),
      mayRejoin: wasMember ? this.listener.left() : undefined,
    });
  }

  /** A driver that could not connect has explained why already. */
  #explain(cause: unknown): ActorwireError {
    return this.#connection ? this.#connection.explain(cause) : (cause as ActorwireError);
  }
}
