import { failure } from '../../core/errors.js';
import { checkCount, checkOption, checkPeriod } from '../../core/options.js';
import type { Sink } from '../../core/sink.js';
import { gated } from '../gate.js';
import type { CallResult, TransparentLayer } from '../layer.js';
import { allReady } from '../readiness.js';
import { Relay } from '../relay.js';
import type { Service } from '../service.js';
import { BasicService, refuse, startOf, type Start } from '../start.js';
import { Circuit, type CircuitState } from './circuit.js';
import { decided, isCallersFault } from './verdict.js';

/** When a circuit opens, and what happens then. */
export interface CircuitBreakerOptions<Response = unknown> {
  /**
   * How many failures in a row open the circuit.
   * @default 5
   */
  readonly maxFailures?: number;
  /**
   * How long it stays open before one trial call may pass, in milliseconds.
   * @default 10_000
   */
  readonly resetTimeout?: number;
  /**
   * Sees a call's error or first value, and says whether it counts as a failure.
   * @default every error but INVALID, TOO_LARGE and UNAUTHORIZED
   */
  readonly isFailure?: (result: CallResult<Response>) => boolean;
  /**
   * `refuse` fails calls at once with `UNAVAILABLE`. `wait` makes the service unready instead, so
   * that `balance` passes it over.
   * @default 'refuse'
   */
  readonly whenOpen?: 'refuse' | 'wait';
  /** Told of each change of state. What it throws is logged. */
  readonly onStateChange?: (state: CircuitState) => unknown;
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
    const start = startOf(inner);
    const pass: Start<Request, Response> = (request, sink) =>
      new JudgedCall(circuit, isFailure, sink).send(start, request);
    if (whenOpen === 'wait') return gated(allReady([inner, circuit.readiness]), pass);
    return new BasicService<Request, Response>(inner, (request, sink) =>
      circuit.readiness.isReady
        ? pass(request, sink)
        : refuse(
            sink,
            failure('UNAVAILABLE', 'The circuit is open after repeated failures. Try again later.'),
          ),
    );
  };
}

function isServiceFault({ ok, error }: CallResult<unknown>): boolean {
  return !ok && !isCallersFault(error);
}

class JudgedCall<Response> extends Relay<Response> {
  #ticket: number | undefined;

  constructor(
    private readonly circuit: Circuit,
    private readonly isFailure: (result: CallResult<Response>) => boolean,
    sink: Sink<Response>,
  ) {
    super(sink);
    this.#ticket = circuit.admit();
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
    if (this.#ticket === undefined) return;
    try {
      this.#settle(decided('isFailure', this.isFailure(result)) ? 'failure' : 'success');
    } catch (error) {
      this.abort(error);
    }
  }

  #settle(verdict: 'success' | 'failure' | 'unknown'): void {
    const ticket = this.#ticket;
    this.#ticket = undefined;
    if (ticket !== undefined) this.circuit.settle(ticket, verdict);
  }
}
