import { sleep, startDeadline } from '../../core/clock.js';
import { failure, type ActorwireError } from '../../core/errors.js';
import type { AccessChange } from '../../server/backplane.js';
import { MAX_ACCESS_CHANGES, type ChannelDriver, type ChannelStore, type Roll } from '../driver.js';
import { toColumn } from '../log/batch.js';
import type { Membership, NodeStatus } from '../membership.js';

// Most answers come at once, so the pause between polls starts short and grows while none comes.
const MIN_PAUSE = 5;
const MAX_PAUSE = 100;
const PAUSE_GROWTH = 1.25;
const ANSWERS_PER_POLL = 1000;

/** Why a node has not confirmed a change. */
type Doubt = Exclude<NodeStatus, 'closed'> | 'failed';

interface Request {
  /** The nodes that have not confirmed the change. They are unknown until Redis has stored it. */
  unconfirmed?: Map<string, Doubt>;
  /** Answers that were read before `unconfirmed` was known. */
  readonly answers: Map<string, boolean>;
  readonly settle: (error?: ActorwireError) => void;
}

/** Asks the other nodes for a change of access, and waits until each has confirmed it. */
export class AccessRequests {
  readonly #requests = new Map<number, Request>();
  #store: ChannelStore | undefined;
  #lastNumber = 0;
  #isPolling = false;
  #pause = MIN_PAUSE;

  constructor(
    private readonly driver: Pick<ChannelDriver, 'explain'>,
    private readonly membership: Membership,
    private readonly timeout: number,
  ) {}

  attach(store: ChannelStore): void {
    this.#store = store;
  }

  /** A node that has closed has no peers left, so it counts as having applied every change. */
  excuseClosedNodes(): void {
    for (const [name, status] of this.membership.others()) {
      if (status !== 'closed') continue;
      for (const request of this.#requests.values()) this.#answer(request, name, true);
    }
  }

  send(change: AccessChange): Promise<void> {
    return new Promise((resolve, reject) => {
      const store = this.#store;
      if (!store?.isOpen) throw notApplied('Redis is down');
      if (this.#requests.size >= MAX_ACCESS_CHANGES) {
        const text = `${MAX_ACCESS_CHANGES} changes of access wait for other nodes. Try again later.`;
        throw failure('OVERLOADED', text);
      }
      const number = ++this.#lastNumber;
      const giveUp = (): void => request.settle(this.#explain(request));
      const cancelTimer = startDeadline(this.timeout, giveUp);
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
      store.addAccessChange(number, change.type, toColumn(change.identityKey)).then(
        (roll) => this.#expect(request, roll),
        (cause: unknown) => {
          const { message } = this.driver.explain(cause);
          request.settle(notApplied(message.slice(0, -1)));
        },
      );
    });
  }

  close(): void {
    for (const { settle } of this.#requests.values()) settle(notApplied('this node has closed'));
  }

  #expect(request: Request, roll: Roll): void {
    const unconfirmed = (request.unconfirmed = new Map<string, Doubt>());
    for (const [name, status] of this.membership.others(roll)) {
      if (status !== 'closed') unconfirmed.set(name, status);
    }
    this.#review(request);
    this.#pause = MIN_PAUSE;
    if (!this.#isPolling) void this.#poll();
  }

  /** Answers are rare, so they are polled for, which leaves the read of messages one key shorter. */
  async #poll(): Promise<void> {
    this.#isPolling = true;
    while (this.#store && this.#requests.size > 0) {
      // After a failure the next connection reads the answers. If none comes in time, the requests say so.
      const answers = await this.#store.takeAnswers(ANSWERS_PER_POLL).catch(() => []);
      for (const answer of answers) {
        const [number, node = '', outcome] = answer.split(' ');
        const request = this.#requests.get(Number(number));
        if (request) this.#answer(request, node, outcome === 'applied');
      }
      if (answers.length > 0) continue;
      const pause = this.#pause;
      this.#pause = Math.min(pause * PAUSE_GROWTH, MAX_PAUSE);
      await sleep(pause);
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
    const { timeout } = this;
    if (!unconfirmed) return notApplied(`Redis did not answer within ${timeout} ms`);
    if (unconfirmed.size === 0) return undefined;
    const isDown = !this.#store?.isOpen;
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
