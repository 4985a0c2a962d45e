import { sleep, startDeadline } from '../../core/clock.js';
import { now } from '../../core/env.js';
import { failure, type ActorwireError } from '../../core/errors.js';
import type { AccessChange } from '../../server/backplane.js';
import type { Address } from '../address.js';
import { addAccessChange, LEASES_UNTIL_DEAD, MAX_ACCESS_CHANGES } from '../scripts/nodes.js';
import type { NodeStatus } from '../scripts/nodes.js';
import type { Store } from '../store.js';

const POLL_INTERVAL = 5;
const ANSWERS_PER_POLL = 1000;

/** Why a node has not confirmed a change. */
type Doubt = Exclude<NodeStatus, 'closed'> | 'failed';

interface Request {
  /** The nodes that have not confirmed it. It is unknown until Redis has the change. */
  unconfirmed?: Map<string, Doubt>;
  /** Answers that were read before `unconfirmed` was known. */
  readonly answers: Map<string, boolean>;
  readonly settle: (error?: ActorwireError) => void;
}

interface Limits {
  readonly address: Address;
  readonly timeout: number;
}

/** Asks the other nodes for a change of access, and waits until each has confirmed it. */
export class AccessRequests {
  /** The other nodes, each with the time until which it counts even if Redis does not list it. */
  readonly #nodes = new Map<string, { readonly status: NodeStatus; keepUntil: number }>();
  readonly #requests = new Map<number, Request>();
  #store: Store | undefined;
  #lastNumber = 0;
  #isPolling = false;

  constructor(
    private readonly settings: Limits,
    private readonly lease: number,
  ) {}

  attach(store: Store): void {
    this.#store = store;
  }

  /** Redis may have lost its list of nodes, so the known ones get time to come back. */
  rejoined(): void {
    for (const node of this.#nodes.values()) {
      const leases = node.status === 'deaf' ? 1 : LEASES_UNTIL_DEAD;
      node.keepUntil = now() + leases * this.lease;
    }
  }

  updateNodes(statuses: ReadonlyMap<string, NodeStatus>): void {
    for (const [name, { keepUntil }] of this.#nodes) {
      if (keepUntil < now()) this.#nodes.delete(name);
    }
    for (const [name, status] of statuses) {
      this.#nodes.set(name, { status, keepUntil: 0 });
      if (status !== 'closed') continue;
      for (const request of this.#requests.values()) this.#answer(request, name, true);
    }
  }

  send(change: AccessChange): Promise<void> {
    return new Promise((resolve, reject) => {
      const store = this.#store;
      if (!store?.connection.isOpen) throw notApplied('Redis is down');
      if (this.#requests.size >= MAX_ACCESS_CHANGES) {
        const text = `${MAX_ACCESS_CHANGES} changes of access wait for other nodes. Try again later.`;
        throw failure('OVERLOADED', text);
      }
      const number = ++this.#lastNumber;
      const giveUp = (): void => request.settle(this.#explain(request));
      const cancelTimer = startDeadline(this.settings.timeout, giveUp);
      const request: Request = {
        answers: new Map(),
        settle: (error) => {
          cancelTimer();
          this.#requests.delete(number);
          if (error) reject(error);
          else resolve();
        },
      };
      this.#requests.set(number, request);
      addAccessChange(store, number, change).then(
        (statuses) => this.#expect(request, statuses, store.keys.self),
        (cause: unknown) => {
          const { message } = this.settings.address.explain(cause);
          request.settle(notApplied(message.slice(0, -1)));
        },
      );
    });
  }

  close(): void {
    for (const { settle } of this.#requests.values()) settle(notApplied('this node has closed'));
  }

  #expect(request: Request, statuses: [string, NodeStatus][], self: string): void {
    const unconfirmed = (request.unconfirmed = new Map<string, Doubt>());
    const known = [...this.#nodes].map(([name, { status }]) => [name, status] as const);
    for (const [name, status] of new Map([...known, ...statuses])) {
      if (name !== self && status !== 'closed') unconfirmed.set(name, status);
    }
    this.#review(request);
    if (!this.#isPolling) void this.#poll();
  }

  /** Answers are rare, so they are polled for, which leaves the read of messages one key shorter. */
  async #poll(): Promise<void> {
    this.#isPolling = true;
    while (this.#store && this.#requests.size > 0) {
      const { connection, keys } = this.#store;
      const answers = await connection
        .send<string[] | null>(['LPOP', keys.answersOf(keys.self), String(ANSWERS_PER_POLL)])
        // The next connection reads them. If none comes in time, the requests say so.
        .catch(() => null);
      for (const answer of answers ?? []) {
        const [number, node = '', outcome] = answer.split(' ');
        const request = this.#requests.get(Number(number));
        if (request) this.#answer(request, node, outcome === 'applied');
      }
      if (!answers) await sleep(POLL_INTERVAL);
    }
    this.#isPolling = false;
  }

  #answer(request: Request, node: string, isApplied: boolean): void {
    request.answers.set(node, isApplied);
    this.#review(request);
  }

  /** Settles a request once no live node is left to answer it. */
  #review(request: Request): void {
    const { unconfirmed, answers } = request;
    if (!unconfirmed) return;
    for (const [node, isApplied] of answers) {
      if (isApplied) unconfirmed.delete(node);
      else unconfirmed.set(node, 'failed');
    }
    answers.clear();
    if (![...unconfirmed.values()].includes('live')) request.settle(this.#explain(request));
  }

  #explain({ unconfirmed }: Request): ActorwireError | undefined {
    const { timeout } = this.settings;
    if (!unconfirmed) return notApplied(`Redis did not answer within ${timeout} ms`);
    if (unconfirmed.size === 0) return undefined;
    const isDown = !this.#store?.connection.isOpen;
    const reasons: Record<Doubt, string> = {
      live: `did not answer ${isDown ? 'before Redis went down' : `within ${timeout} ms`}`,
      silent: 'stopped, froze or lost Redis',
      deaf: 'cannot hear it, running an older release of actorwire',
      failed: 'could not check every peer',
    };
    const doubts = [...unconfirmed.values()];
    const parts = [...new Set(doubts)].map((doubt) => {
      const count = doubts.filter((other) => other === doubt).length;
      return `${count} ${count === 1 ? 'node' : 'nodes'} ${reasons[doubt]}`;
    });
    return notApplied(parts.join(', and '));
  }
}

function notApplied(reason: string): ActorwireError {
  return failure(
    'UNAVAILABLE',
    `The change of access may not hold on every node: ${reason}. Try it again.`,
  );
}
