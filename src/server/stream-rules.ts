import type { Wanted } from '../channel/client-frames.js';
import { streamOf, type Contract, type StreamContract } from '../channel/contract.js';
import { canonicalParams } from '../channel/params.js';
import { detachedContext } from '../core/async-context.js';
import { startTimer } from '../core/env.js';
import { ActorwireError, failure, isTransient } from '../core/errors.js';
import { exposed } from '../core/exposure.js';
import { checkPeriod } from '../core/options.js';
import type { Cancel } from '../core/sink.js';
import { quote } from '../core/text.js';
import type { CallContext } from '../core/to-reply.js';
import type { Recipients } from './feed/entry.js';
import type { DecodeInput } from './input.js';
import type { StatusWsOptions } from './options.js';
import type { Peer } from './peer.js';

type Allow = (params: unknown, context: { readonly peer: Peer }) => unknown;
export type Source = (params: unknown, context: CallContext) => unknown;
export type Query = Source;

/** What the options say of one stream. */
export interface Rules {
  readonly allow?: Allow | undefined;
  readonly source?: Source | undefined;
  readonly query?: Query | undefined;
  readonly on?: ((params: unknown) => Iterable<unknown>) | undefined;
  readonly every?: number | undefined;
  readonly linger?: number | undefined;
}

/** A topic, or a stream with one value of its params. */
export interface Watchable {
  readonly stream: StreamContract;
  readonly params: unknown;
  readonly recipients: Recipients;
  readonly isKeyed: boolean;
  /** Names it in an error. A stream's params are left out, since they may be private. */
  readonly description: string;
  readonly rules: Rules;
  /** Whether a source or a query fills it on this node. */
  readonly isSourced: boolean;
}

export type Verdict =
  | { readonly type: 'allowed' }
  | { readonly type: 'down'; readonly error: ActorwireError }
  /** `fault` is for the application, if the rule itself broke. */
  | { readonly type: 'denied'; readonly error: ActorwireError; readonly fault?: ActorwireError };

const ALLOWED: Verdict = { type: 'allowed' };

/** Says what a subscription is for, and asks the application whether a peer may have it. */
export class StreamRules {
  readonly #byName = new Map<string | undefined, Rules>();

  /** Throws `INVALID` if the options do not fit the channel's streams. */
  constructor(
    private readonly contract: Contract,
    { streams = {}, allowTopic, authenticate }: StatusWsOptions,
    private readonly decode: DecodeInput,
    private readonly timeout: number,
  ) {
    this.#byName.set(undefined, {
      allow: allowTopic && ((topic, { peer }) => allowTopic(topic as string, peer)),
    });
    for (const [name, rules] of Object.entries<object | undefined>(streams)) {
      streamOf(contract, name);
      this.#byName.set(name, rules ?? {});
    }
    for (const name of contract.streams.keys()) {
      const rules = this.#byName.get(name) ?? {};
      if (authenticate && !rules.allow) {
        const message = `With authenticate, the stream ${quote(name)} needs an "allow". Give () => true to let everyone in.`;
        throw failure('INVALID', message);
      }
      checkRules(streamOf(contract, name), rules);
    }
  }

  /** Throws an `INVALID` that the client may see. */
  resolve({ topic, stream: name, d, throttle }: Wanted): Watchable {
    if ((topic === undefined) === (name === undefined)) {
      throw new ActorwireError('INVALID', 'A subscription needs either a "topic" or a "stream".');
    }
    const stream =
      name === undefined ? this.contract.toClient : exposing(() => streamOf(this.contract, name));
    const isKeyed = stream.kind !== 'events';
    if (throttle && (!isKeyed || name === undefined)) {
      throw new ActorwireError('INVALID', 'Only a named stream of states can be throttled.');
    }
    const params = topic ?? (stream.params && this.decode(stream.params, d ?? null));
    const rules = this.#byName.get(name) ?? {};
    return {
      stream,
      params,
      recipients: { stream: name, topic: topic ?? exposing(() => canonicalParams(params)) },
      isKeyed,
      description: name === undefined ? `topic ${quote(topic ?? '')}` : `stream ${quote(name)}`,
      rules,
      isSourced: (rules.source ?? rules.query) !== undefined,
    };
  }

  /**
   * Calls `decide` once, and before it returns if the rule answers at once.
   * @param pending - Holds the check's deadline meanwhile. Clearing that abandons the check.
   */
  check(
    target: Watchable,
    peer: Peer,
    pending: Set<Cancel>,
    decide: (verdict: Verdict) => void,
  ): void {
    const { params } = target;
    const { allow } = target.rules;
    if (!allow) return decide(ALLOWED);
    const verdictOf = (answer: unknown): Verdict =>
      answer === true ? ALLOWED : { type: 'denied', error: denial(target) };
    let answer;
    try {
      // A recheck is made for someone else, whose async context the rule must not see.
      answer = detachedContext().runInAsyncScope(allow, undefined, params, { peer });
    } catch (cause) {
      return decide(verdictOfThrow(target, cause));
    }
    if (typeof answer !== 'object') return decide(verdictOf(answer));

    const settle = (verdict: Verdict): void => {
      deadline();
      if (pending.delete(deadline)) decide(verdict);
    };
    const deadline = startTimer(this.timeout, () => {
      const error = failure('TIMEOUT', `${hookOf(target)} did not answer within handshakeTimeout.`);
      settle({ type: 'down', error });
    });
    pending.add(deadline);
    void Promise.resolve(answer)
      .then(verdictOf, (cause: unknown) => verdictOfThrow(target, cause))
      .then(settle);
  }
}

function checkRules({ name = '', kind }: StreamContract, rules: Rules): void {
  const { allow, source, query, on, every, linger } = rules;
  const refuse = (problem: string): never => {
    throw failure('INVALID', `The stream ${quote(name)} ${problem}.`);
  };
  if ([allow, source, query, on].some((rule) => rule !== undefined && typeof rule !== 'function')) {
    throw failure(
      'INVALID',
      `"allow", "source", "query" and "on" of ${quote(name)} must be functions.`,
    );
  }
  if (query && source) refuse('can have a "query" or a "source", but not both');
  if (query && kind === 'events') refuse('holds events, and a "query" gives states or a list');
  if (!query && (on ?? every) !== undefined) refuse('needs a "query" for its "on" or "every"');
  if (!query && !source && linger !== undefined) refuse('needs a "query" or a "source" to linger');
  if (every !== undefined) checkPeriod(`"every" of ${quote(name)}`, every);
  if (linger !== undefined && linger !== 0) checkPeriod(`"linger" of ${quote(name)}`, linger);
}

/** These errors are hidden when a handler causes them. Here the client has, and so is told. */
function exposing<T>(work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw error instanceof ActorwireError ? new ActorwireError(error.code, error.message) : error;
  }
}

function verdictOfThrow(target: Watchable, cause: unknown): Verdict {
  if (isTransient(cause)) return { type: 'down', error: cause };
  if (exposed(cause)) return { type: 'denied', error: cause as ActorwireError };
  const fault = failure('FAILED', `${hookOf(target)} threw.`, cause);
  return { type: 'denied', error: denial(target), fault };
}

function denial({ description }: Watchable): ActorwireError {
  return new ActorwireError('UNAUTHORIZED', `The ${description} was denied.`);
}

function hookOf({ stream, description }: Watchable): string {
  return stream.name === undefined ? 'allowTopic' : `The "allow" of the ${description}`;
}
