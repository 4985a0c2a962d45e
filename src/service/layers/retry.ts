import { createBackoff, type Backoff, type BackoffOptions } from '../../core/backoff.js';
import { ActorwireError } from '../../core/errors.js';
import { microtask } from '../../core/event-loop.js';
import { checkCount, checkOption, MAX_DELAY } from '../../core/options.js';
import type { Sink } from '../../core/sink.js';
import { onNextSlice, sliceIsSpent } from '../../core/time-slice.js';
import { Gate } from '../gate.js';
import type { CallResult, TransparentLayer } from '../layer.js';
import { Relay } from '../relay.js';
import type { Service } from '../service.js';
import { BasicService, startOf, type Start } from '../start.js';
import { RetryBudget } from './retry-budget.js';
import { decided, isCallersFault } from './verdict.js';

/** When and how often to call again. */
export interface RetryOptions<Request = unknown, Response = unknown> {
  /**
   * The most calls in all, the first included.
   * @default 3
   */
  readonly attempts?: number;
  /**
   * Sees an attempt's error or first value, and says whether to try again. An object says yes,
   * with another request or with a delay in place of the backoff. `attempt` counts from 1.
   * @default every error but INVALID, TOO_LARGE, UNAUTHORIZED and OUTCOME_UNKNOWN
   */
  readonly policy?: (
    result: CallResult<Response>,
    request: Request,
    attempt: number,
  ) => boolean | { readonly request?: NoInfer<Request>; readonly delay?: number };
  /**
   * The wait before each retry, or `false` for none.
   * @default { initial: 50, max: 5000 }
   */
  readonly backoff?: BackoffOptions | false;
  /**
   * A budget, which several services may share, or `false` for none.
   * @default a new RetryBudget() for each service
   */
  readonly budget?: RetryBudget | false;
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
    const start = startOf(inner);
    // A gate for each retry gives each its own place in the inner service's line.
    const restart: Start<Request, Response> = (request, sink) =>
      inner.isReady ? start(request, sink) : new Gate(inner, start).enter(request, sink);
    const rules = { start, restart, attempts, policy, backoff, budget } as Rules<Request, Response>;
    return new BasicService<Request, Response>(inner, (request, sink) => {
      budget?.deposit();
      const call = new RetriedCall(rules, request, sink);
      call.attempt();
      return () => call.cancel();
    });
  };
}

interface Rules<Request, Response> {
  readonly start: Start<Request, Response>;
  /** As `start`, once the inner service is ready. */
  readonly restart: Start<Request, Response>;
  readonly attempts: number;
  readonly policy: RetryOptions<Request, Response>['policy'];
  readonly backoff: Backoff;
  readonly budget: RetryBudget | undefined;
}

function isWorthRetrying({ error }: CallResult<unknown>): boolean {
  if (isCallersFault(error)) return false;
  return !(error instanceof ActorwireError && error.code === 'OUTCOME_UNKNOWN');
}

class RetriedCall<Request, Response> {
  #made = 0;
  #cancelled = false;
  #current: Attempt<Request, Response> | undefined = undefined;
  #timer: ReturnType<typeof setTimeout> | undefined = undefined;

  constructor(
    readonly rules: Rules<Request, Response>,
    private request: Request,
    private readonly sink: Sink<Response>,
  ) {}

  attempt(): void {
    if (this.#cancelled) return;
    this.#made++;
    this.#current = new Attempt(this, this.sink);
    this.#current.send(this.#made === 1 ? this.rules.start : this.rules.restart, this.request);
  }

  cancel(): void {
    this.#cancelled = true;
    if (this.#timer !== undefined) clearTimeout(this.#timer);
    this.#current?.cancel();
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
    const again = (): void => this.attempt();
    if (delay > 0) this.#timer = setTimeout(again, Math.min(delay, MAX_DELAY));
    // Even with no delay, endless retries must let a timeout fire.
    else microtask(() => (sliceIsSpent() ? onNextSlice(again) : again()));
  }

  /** The delay before the next attempt, if there is to be one. */
  #decide(result: CallResult<Response>): number | undefined {
    const { attempts, policy = isWorthRetrying, backoff, budget } = this.rules;
    if (this.#made >= attempts) return undefined;
    const verdict = decided('A retry policy', policy(result, this.request, this.#made));
    if (!verdict || budget?.withdraw() === false) return undefined;
    const changes = typeof verdict === 'object' ? verdict : {};
    if ('request' in changes) this.request = changes.request as Request;
    const { delay = backoff(this.#made - 1) } = changes;
    checkOption('The delay of a retry', delay, delay >= 0, 'a number from 0');
    return delay;
  }
}

class Attempt<Request, Response> extends Relay<Response> {
  #judged = false;

  constructor(
    private readonly call: RetriedCall<Request, Response>,
    sink: Sink<Response>,
  ) {
    super(sink);
  }

  override next(value: Response): Promise<void> | void {
    if (this.call.rules.policy) this.#judge({ ok: true, value });
    this.#judged = true;
    return super.next(value);
  }

  override error(error: unknown): void {
    this.#judge({ ok: false, error });
    super.error(error);
  }

  #judge(result: CallResult<Response>): void {
    if (this.#judged || this.ended) return;
    this.#judged = true;
    this.call.judge(this, result);
  }
}
