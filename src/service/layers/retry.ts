/*
 * A `RetriedCall` makes one `Attempt` after another, and judges each by its first value or error.
 * An attempt that is to be retried is cancelled before its result reaches the caller. Retries
 * multiply the load of a failing service, so each must be paid for from a budget that calls earn.
 */
import { createBackoff, type Backoff, type BackoffOptions } from '../../core/backoff.js';
import { Timers } from '../../core/clock.js';
import { microtask } from '../../core/env.js';
import { ActorwireError } from '../../core/errors.js';
import { checkCount, checkOption, MAX_DELAY } from '../../core/options.js';
import type { Cancel, Sink } from '../../core/sink.js';
import { onNextSlice, sliceIsSpent } from '../../core/time-slice.js';
import { AdmissionQueue } from '../admission-queue.js';
import { BasicService, dispatchOf } from '../basic-service.js';
import { ForwardingCall, refuse, type Dispatch } from '../call.js';
import { notPromise } from '../callbacks.js';
import { isBadRequest, isCallersAbort, isCallersFault, signalOf } from '../health.js';
import type { CallResult, TransparentLayer } from '../layer.js';
import { withTimers } from '../readiness.js';
import type { Service } from '../service.js';
import { keepKeyFor } from './per-key.js';
import { RetryBudget } from './retry-budget.js';

/** When and how often to call again. */
export interface RetryOptions<Request = unknown, Response = unknown> {
  /**
   * The most calls in all, the first included.
   * @default 3
   */
  readonly attempts?: number | undefined;
  /**
   * Sees an attempt's error or first value, and says whether to try again. An object says yes,
   * with another request or with a delay in place of the backoff. `attempt` counts from 1.
   * It is not asked about a caller's abort, which is never retried.
   * @default every error but INVALID, TOO_LARGE, UNAUTHORIZED and OUTCOME_UNKNOWN
   */
  readonly policy?:
    | ((
        result: CallResult<Response>,
        request: Request,
        attempt: number,
      ) =>
        | boolean
        | { readonly request?: NoInfer<Request> | undefined; readonly delay?: number | undefined })
    | undefined;
  /**
   * The wait before each retry, or `false` for none.
   * @default { initial: 50, max: 5000 }
   */
  readonly backoff?: BackoffOptions | false | undefined;
  /**
   * A budget, which several services may share, or `false` for none.
   * @default a new RetryBudget() for each service
   */
  readonly budget?: RetryBudget | false | undefined;
}

/** Calls again after a failure. Once a value has reached the caller, there is no retry. */
export function retryLayer<AnyRequest = unknown, AnyResponse = unknown>(
  options: RetryOptions<AnyRequest, AnyResponse> = {},
): TransparentLayer<AnyRequest, AnyResponse> {
  const { policy } = options;
  const attempts = checkCount('attempts', options.attempts ?? 3);
  const backoff =
    options.backoff === false
      ? () => 0
      : createBackoff(options.backoff, { initial: 50, max: 5000 });
  return <Request extends AnyRequest, Response extends AnyResponse>(
    inner: Service<Request, Response>,
  ) => {
    const budget = options.budget === false ? undefined : (options.budget ?? new RetryBudget());
    const dispatch = dispatchOf(inner);
    if (budget && !options.budget) keepKeyFor(() => budget.timeLeft);
    const timers = new Timers();
    // A request may be aborted while its retry waits for room.
    const unlessAborted: Dispatch<Request, Response> = (request, sink) => {
      const signal = signalOf(request);
      return signal?.aborted ? refuse(sink, signal.reason) : dispatch(request, sink);
    };
    // A queue for each retry gives each its own place in the inner service's queue.
    const redispatch: Dispatch<Request, Response> = (request, sink) =>
      inner.isReady
        ? dispatch(request, sink)
        : new AdmissionQueue(inner, unlessAborted).enter(request, sink);
    const rules = { dispatch, redispatch, attempts, policy, backoff, budget, timers } as Rules<
      Request,
      Response
    >;
    const readiness = withTimers(inner, timers.followClock);
    return new BasicService<Request, Response>(readiness, (request, sink) => {
      const call = new RetriedCall(rules, request, sink);
      call.attempt();
      return () => call.cancel();
    });
  };
}

interface Rules<Request, Response> {
  readonly dispatch: Dispatch<Request, Response>;
  /** As `dispatch`, once the inner service is ready. */
  readonly redispatch: Dispatch<Request, Response>;
  readonly attempts: number;
  readonly policy: RetryOptions<Request, Response>['policy'];
  readonly backoff: Backoff;
  readonly budget: RetryBudget | undefined;
  readonly timers: Timers;
}

function isWorthRetrying({ error }: CallResult<unknown>): boolean {
  if (isBadRequest(error)) return false;
  return !(error instanceof ActorwireError && error.code === 'OUTCOME_UNKNOWN');
}

class RetriedCall<Request, Response> {
  #made = 0;
  #cancelled = false;
  #current: Attempt<Request, Response> | undefined = undefined;
  #cancelTimer: Cancel | undefined = undefined;

  constructor(
    readonly rules: Rules<Request, Response>,
    private request: Request,
    private readonly sink: Sink<Response>,
  ) {}

  attempt(): void {
    this.#made++;
    this.#current = new Attempt(this, this.sink);
    this.#current.start(
      this.#made === 1 ? this.rules.dispatch : this.rules.redispatch,
      this.request,
    );
  }

  cancel(): void {
    this.#cancelled = true;
    this.#cancelTimer?.();
    this.#current?.cancel();
  }

  /** A call earns retries with its first result, unless its caller was at fault. */
  earnRetries(failed?: { readonly error: unknown }): void {
    if (this.#made > 1 || (failed && isCallersFault(failed.error, this.request))) return;
    this.rules.budget?.deposit();
  }

  /** Ends the attempt if its result is not to reach the caller. */
  judge(attempt: Attempt<Request, Response>, result: CallResult<Response>): void {
    let delay;
    try {
      delay = this.#decide(result);
    } catch (error) {
      return attempt.abort(error);
    }
    if (delay === undefined) return;
    attempt.cancel();
    if (this.#cancelled) return;
    const again = (): void => this.#retry();
    if (delay > 0) this.#cancelTimer = this.rules.timers.start(Math.min(delay, MAX_DELAY), again);
    // Even with no delay, endless retries must let a timeout fire.
    else microtask(() => (sliceIsSpent() ? onNextSlice(again) : again()));
  }

  #retry(): void {
    if (this.#cancelled) return;
    const signal = signalOf(this.request);
    if (signal?.aborted) this.sink.error(signal.reason);
    else this.attempt();
  }

  /** The delay before the next attempt, if there is to be one. */
  #decide(result: CallResult<Response>): number | undefined {
    const { attempts, policy = isWorthRetrying, backoff, budget } = this.rules;
    if (this.#made >= attempts) return undefined;
    const isAborted = result.ok
      ? signalOf(this.request)?.aborted
      : isCallersAbort(result.error, this.request);
    if (isAborted) return undefined;
    const decision = notPromise('A retry policy', policy(result, this.request, this.#made));
    if (!decision || budget?.withdraw() === false) return undefined;
    const changes = typeof decision === 'object' ? decision : {};
    if (changes.request !== undefined) this.request = changes.request;
    const { delay = backoff(this.#made - 1) } = changes;
    checkOption('The delay of a retry', delay, delay >= 0, 'a number from 0');
    return delay;
  }
}

class Attempt<Request, Response> extends ForwardingCall<Response> {
  #hasResult = false;

  constructor(
    private readonly call: RetriedCall<Request, Response>,
    sink: Sink<Response>,
  ) {
    super(sink);
  }

  override next(value: Response): Promise<void> | void {
    if (this.#isFirstResult()) {
      this.call.earnRetries();
      if (this.call.rules.policy) this.call.judge(this, { ok: true, value });
    }
    // If the value is to be retried, the attempt has ended, and this releases the value.
    return super.next(value);
  }

  override error(error: unknown): void {
    if (this.#isFirstResult()) {
      this.call.earnRetries({ error });
      this.call.judge(this, { ok: false, error });
    }
    super.error(error);
  }

  override complete(): void {
    if (this.#isFirstResult()) this.call.earnRetries();
    super.complete();
  }

  #isFirstResult(): boolean {
    const isFirst = !this.#hasResult && !this.ended;
    this.#hasResult = true;
    return isFirst;
  }
}
