/*
 * Judges each call by its first value or error, and tells the `Circuit`, which holds the state.
 * A call that is cancelled, aborted or refused as a bad request is neither a success nor a failure.
 * Counting it as a success would close a circuit whose service is still down.
 */
import { ActorwireError } from '../../core/errors.js';
import { checkCount, checkOption, checkPeriod } from '../../core/options.js';
import type { Sink } from '../../core/sink.js';
import { queued } from '../admission-queue.js';
import { BasicService, dispatchOf } from '../basic-service.js';
import { ForwardingCall, refuse, type Dispatch } from '../call.js';
import { notPromise } from '../callbacks.js';
import { isBadRequest, isCallersAbort } from '../health.js';
import type { CallResult, TransparentLayer } from '../layer.js';
import { allReady } from '../readiness.js';
import type { Service } from '../service.js';
import { Circuit, type CircuitState, type Outcome } from './circuit.js';
import { keepKeyFor } from './per-key.js';

/** When a circuit opens, and what happens then. */
export interface CircuitBreakerOptions<Response = unknown> {
  /**
   * How many failures in a row open the circuit.
   * @default 5
   */
  readonly maxFailures?: number | undefined;
  /**
   * How long it stays open before one trial call may pass, in milliseconds.
   * @default 10_000
   */
  readonly resetTimeout?: number | undefined;
  /**
   * Sees a call's error or first value, and says whether it counts as a failure. It is not asked about a
   * caller's abort.
   * @default every error but INVALID, TOO_LARGE and UNAUTHORIZED
   */
  readonly isFailure?: ((result: CallResult<Response>) => boolean) | undefined;
  /**
   * `refuse` fails calls at once with `UNAVAILABLE`. `wait` makes the service unready instead, so
   * that `balance` passes it over.
   * @default 'refuse'
   */
  readonly whenOpen?: 'refuse' | 'wait' | undefined;
  /** Told of each change of state. What it throws is logged. */
  readonly onStateChange?: ((state: CircuitState) => unknown) | undefined;
}

/** Stops calling a service that keeps failing, and tries it again later. */
export function circuitBreakerLayer<AnyResponse = unknown>(
  options: CircuitBreakerOptions<AnyResponse> = {},
): TransparentLayer<unknown, AnyResponse> {
  const { isFailure = isServiceFault, whenOpen = 'refuse', onStateChange } = options;
  const maxFailures = checkCount('maxFailures', options.maxFailures ?? 5);
  const resetTimeout = checkPeriod('resetTimeout', options.resetTimeout ?? 10_000);
  checkOption('whenOpen', whenOpen, ['refuse', 'wait'].includes(whenOpen), "'refuse' or 'wait'");
  return <Request, Response extends AnyResponse>(inner: Service<Request, Response>) => {
    const circuit = new Circuit(maxFailures, resetTimeout, onStateChange);
    keepKeyFor(() => circuit.timeLeft);
    const dispatch = dispatchOf(inner);
    const pass: Dispatch<Request, Response> = (request, sink) =>
      new JudgedCall(circuit, isFailure, request, sink).start(dispatch, request);
    if (whenOpen === 'wait') return queued(allReady([inner, circuit.readiness]), pass);
    return new BasicService<Request, Response>(inner, (request, sink) =>
      circuit.readiness.isReady ? pass(request, sink) : refuse(sink, openError(circuit)),
    );
  };
}

/** A client may see this error, so that it tries later. The cause never leaves the process. */
function openError({ lastFailure }: Circuit): ActorwireError {
  const message = 'The circuit is open after repeated failures. Try again later.';
  return new ActorwireError('UNAVAILABLE', message, { cause: lastFailure });
}

function isServiceFault({ ok, error }: CallResult<unknown>): boolean {
  return !ok && !isBadRequest(error);
}

class JudgedCall<Response> extends ForwardingCall<Response> {
  /** The circuit's generation when the call began. It is cleared once the call has been counted. */
  #generation: number | undefined;

  constructor(
    private readonly circuit: Circuit,
    private readonly isFailure: (result: CallResult<Response>) => boolean,
    private readonly request: unknown,
    sink: Sink<Response>,
  ) {
    super(sink);
    this.#generation = circuit.admit();
  }

  override next(value: Response): Promise<void> | void {
    this.#judge({ ok: true, value });
    const pause = super.next(value);
    this.circuit.wake();
    return pause;
  }

  override error(error: unknown): void {
    this.#judge({ ok: false, error });
    super.error(error);
  }

  override complete(): void {
    this.#settle('success');
    super.complete();
  }

  protected override release(): void {
    this.#settle('unknown');
  }

  protected override afterEnd(): void {
    this.circuit.wake();
  }

  #judge(result: CallResult<Response>): void {
    if (this.#generation === undefined) return;
    try {
      this.#settle(this.#outcomeOf(result), result.ok ? result.value : result.error);
    } catch (error) {
      this.abort(error);
    }
  }

  #outcomeOf(result: CallResult<Response>): Outcome {
    if (!result.ok && isCallersAbort(result.error, this.request)) return 'unknown';
    if (notPromise('isFailure', this.isFailure(result))) return 'failure';
    return isBadRequest(result.error) ? 'unknown' : 'success';
  }

  #settle(outcome: Outcome, cause?: unknown): void {
    const generation = this.#generation;
    this.#generation = undefined;
    if (generation !== undefined) this.circuit.settle(generation, outcome, cause);
  }
}
