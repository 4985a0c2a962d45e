import type { RequestFrame } from '../../channel/client-frames.js';
import type { RequestContract } from '../../channel/contract.js';
import { now } from '../../core/env.js';
import { ActorwireError, failure } from '../../core/errors.js';
import { exposed, type ExposedError } from '../../core/exposure.js';
import { quote, reasonOf } from '../../core/text.js';
import type { Activity } from '../activity.js';
import type { Dispatch } from '../handlers.js';
import type { DecodeInput } from '../input.js';
import type { Limits } from '../options.js';
import type { Peer } from '../peer.js';
import type { Refusals } from '../stats.js';
import { Replies, type Barrier, type Hold } from './replies.js';
import { RequestCall, type CallOwner } from './request-call.js';

/** What the requests of all sessions share. */
export interface RequestServices {
  readonly contracts: ReadonlyMap<string, RequestContract>;
  readonly limits: Pick<Limits, 'maxRequests' | 'maxReplyBytes'>;
  readonly refusals: Refusals;
  readonly dispatch: Dispatch;
  readonly decode: DecodeInput;
  readonly activity: Activity;
  barrier(): Barrier | undefined;
  /** How many states and retirements the node has published. */
  stateChanges(): number;
}

/** A session or a caller by HTTP, as its requests see it. */
export interface RequestOwner {
  readonly peer: Peer;
  readonly queries: CallOwner['queries'];
  /** How many requests that run elsewhere count against the same `maxRequests`. */
  readonly otherRequests?: number;
  /** @param isRepeatable - The client may send the request to another session, where it must get the same. */
  requestIdOf(id: number, isRepeatable: boolean): string;
  /** What the client is told in place of an error that it may not see. */
  describeHidden(error: unknown): ExposedError;
  /** An answer is a stream, which may stay silent. */
  streaming?(): void;
  /** There is something to send. */
  wake(): void;
  report(error: ActorwireError, request?: string): void;
  /** Ends a session whose client makes the server keep too much. */
  expel(error: ActorwireError): void;
}

// A control would snap back if an answer overtook the state that its request has set. So that answer
// waits this long for a slow client to catch up.
const MAX_STATE_WAIT = 5000;

// The library may end a handler with one of these and no data, though the request lists the code with some.
const LIBRARY_CODES = [
  'TIMEOUT',
  'OVERLOADED',
  'UNAVAILABLE',
  'OUTCOME_UNKNOWN',
  'INVALID',
  'TOO_LARGE',
  'UNAUTHORIZED',
];

/** The requests of one session. Each runs once, and goes on while its client is away. */
export class Requests implements CallOwner {
  readonly replies = new Replies();
  readonly #services: RequestServices;
  readonly #session: RequestOwner;
  readonly #running = new Map<number, RequestCall>();
  #lastId = 0;
  #awaitedBarrier: Barrier | undefined;

  constructor(services: RequestServices, session: RequestOwner) {
    this.#services = services;
    this.#session = session;
  }

  get running(): number {
    return this.#running.size;
  }

  get queries(): CallOwner['queries'] {
    return this.#session.queries;
  }

  get pause(): Promise<void> | undefined {
    return this.replies.pause;
  }

  start({ id, name, d, idempotent, trace }: RequestFrame): void {
    if (id <= this.#lastId) return;
    this.#lastId = id;
    const { peer } = this.#session;
    const span = this.#services.activity.startSpan(this.#knownName(name), trace);
    let contract, input;
    try {
      contract = this.#admit(name);
      input = this.#services.decode(contract.input, d);
    } catch (error) {
      span?.end(error);
      return this.refuse(id, error as ActorwireError, name);
    }
    const isRepeatable = idempotent === true && contract.idempotent;
    const requestId = this.#session.requestIdOf(id, isRepeatable);
    const stateChanges = this.#services.stateChanges();
    const call = new RequestCall(id, contract, isRepeatable, stateChanges, span, this);
    this.#running.set(id, call);
    call.start(this.#services.dispatch, { name, input, peer, requestId });
  }

  /** Answers a request or a command that reached no handler. */
  refuse(id: number, error: ActorwireError, name?: string): void {
    const session = this.#session;
    const visible = exposed(error) ?? { code: error.code, message: 'The server refused it.' };
    this.replies.refusal(id, JSON.stringify(visible));
    session.wake();
    session.report(error, name && this.#knownName(name));
    // Refusals are kept too, so a client that never acknowledges them must be stopped some other way.
    if (this.replies.errorBytes > this.#services.limits.maxReplyBytes * 2) {
      session.expel(new ActorwireError('OVERLOADED', 'Too many refusals are unacknowledged.'));
    }
  }

  cancel(id: number): void {
    this.#running.get(id)?.cancel();
  }

  /** Cancels what a client that has come back no longer waits for. */
  keepOnly(ids: readonly number[]): void {
    const wanted = new Set(ids);
    for (const call of this.#newestFirst()) if (!wanted.has(call.id)) call.cancel();
  }

  /** Stops every handler. A request that its client will send to the next server gets no answer. */
  abortAll(): void {
    const message = 'The server ended the request before its handler had finished.';
    for (const call of this.#newestFirst()) {
      if (call.isRepeatable) call.cancel();
      else call.abort(new ActorwireError('OUTCOME_UNKNOWN', message));
    }
  }

  checkPace({ contract }: RequestCall, pause: Promise<void> | undefined): void {
    if (!pause || pause !== this.replies.pause || !this.#isBacklogged) return;
    const message = 'A stream that cannot pause ran over maxReplyBytes ahead.';
    const error = new ActorwireError('OVERLOADED', message);
    this.#session.report(error, contract.name);
    throw error;
  }

  streaming(): void {
    this.#session.streaming?.();
  }

  sendValue(call: RequestCall, json: string): void {
    this.replies.value(call.id, json, this.#holdFor(call));
    this.#session.wake();
  }

  sendEnd(call: RequestCall): void {
    this.replies.end(call.id, this.#holdFor(call));
    this.#session.wake();
  }

  sendError(call: RequestCall, error: unknown): void {
    const { id, contract } = call;
    let json;
    try {
      json = errorJson(contract, error);
    } catch (invalidData) {
      error = invalidData;
    }
    const told = json ?? JSON.stringify(this.#session.describeHidden(error));
    this.replies.error(id, told, this.#holdFor(call));
    this.#session.wake();
    if ((error as ActorwireError | undefined)?.code === 'OVERLOADED') {
      this.#services.refusals.overloaded++;
    }
    if (json) return;
    const message = `The handler of ${quote(contract.name)} failed: ${reasonOf(error)}`;
    this.#session.report(failure('FAILED', message, error), contract.name);
  }

  forget({ id }: RequestCall): void {
    this.#running.delete(id);
  }

  /** Throws the refusal, if there is one. */
  #admit(name: string): RequestContract {
    const { contracts, limits, refusals } = this.#services;
    const contract = contracts.get(name);
    if (!contract) {
      refusals.invalid++;
      throw new ActorwireError('INVALID', `The channel has no request ${quote(name)}.`);
    }
    if (this.#running.size + (this.#session.otherRequests ?? 0) >= limits.maxRequests) {
      refusals.maxRequests++;
      const message = "Too many requests are in flight for the server's maxRequests.";
      throw new ActorwireError('OVERLOADED', message);
    }
    if (this.#isBacklogged) {
      refusals.maxReplyBytes++;
      throw new ActorwireError('OVERLOADED', "Unread answers are over the server's maxReplyBytes.");
    }
    return contract;
  }

  /** A name that a peer made up must not become a label of a metric. */
  #knownName(name: string): string {
    return this.#services.contracts.has(name) ? name : '_OTHER';
  }

  #holdFor({ contract, stateChanges, queriesUntil }: RequestCall): Hold | undefined {
    const barrier = this.#services.barrier();
    if (!barrier) return undefined;
    if (barrier.flushed && barrier !== this.#awaitedBarrier) {
      this.#awaitedBarrier = barrier;
      void barrier.flushed.then(() => this.#session.wake());
    }
    const maySetStates = !contract.readOnly && stateChanges !== this.#services.stateChanges();
    return { barrier, statesUntil: queriesUntil ?? (maySetStates ? now() + MAX_STATE_WAIT : 0) };
  }

  /** Ending the oldest call first would free a permit, and start a call that is about to be ended. */
  #newestFirst(): RequestCall[] {
    return [...this.#running.values()].reverse();
  }

  get #isBacklogged(): boolean {
    return this.replies.bytes > this.#services.limits.maxReplyBytes;
  }
}

/** What the client is told of a handler's error, if anything. Throws if its `data` does not fit. */
function errorJson({ errors }: RequestContract, error: unknown): string | undefined {
  const visible = exposed(error);
  if (!visible) return undefined;
  const { expose, data } = error as ActorwireError;
  const codec = expose ? errors.get(visible.code) : undefined;
  if (!codec) return JSON.stringify(visible);
  try {
    return JSON.stringify({ ...visible, data: JSON.parse(codec.encode(data).json) as unknown });
  } catch (invalidData) {
    if (data === undefined && LIBRARY_CODES.includes(visible.code)) return JSON.stringify(visible);
    throw invalidData;
  }
}
