import { captureContext } from '../../core/async-context.js';
import { steadyNow } from '../../core/clock.js';
import { logError } from '../../core/errors.js';
import type { Sink } from '../../core/sink.js';
import { BasicService, dispatchOf } from '../basic-service.js';
import { ForwardingCall } from '../call.js';
import { logRejection } from '../callbacks.js';
import type { TransparentLayer } from '../layer.js';

/** How one call ended. */
export interface CallReport<Request = unknown, Response = unknown> {
  /** What the caller sent. */
  readonly request: Request;
  /** `cancelled` means that the caller left before any value came. */
  readonly outcome: 'ok' | 'error' | 'cancelled';
  /** Milliseconds from the call to its end, waits in the layers inside included. */
  readonly duration: number;
  /** The last value, if there was one. */
  readonly value: Response | undefined;
  /** What the call failed with, if it did. */
  readonly error: unknown;
}

/** Calls `hook` once as each call ends, for logs and metrics. What it throws fails that call. */
export function observeLayer<AnyRequest = unknown, AnyResponse = unknown>(
  hook: (report: CallReport<AnyRequest, AnyResponse>) => unknown,
): TransparentLayer<AnyRequest, AnyResponse> {
  return (inner) => {
    const dispatch = dispatchOf(inner);
    return new BasicService(inner, (request, sink) =>
      new ObservedCall(hook, request, sink).start(dispatch, request),
    );
  };
}

class ObservedCall<Request, Response> extends ForwardingCall<Response> {
  readonly #began = steadyNow();
  /** A call may be cancelled from anywhere, but its report belongs to its caller. */
  readonly #context = captureContext();
  #answered = false;
  #reported = false;
  #value: Response | undefined;

  constructor(
    private readonly hook: (report: CallReport<Request, Response>) => unknown,
    private readonly request: Request,
    sink: Sink<Response>,
  ) {
    super(sink);
  }

  override next(value: Response): Promise<void> | void {
    this.#answered = true;
    this.#value = value;
    return super.next(value);
  }

  override complete(): void {
    this.#report('ok', undefined, (thrown) => this.abort(thrown));
    super.complete();
  }

  override error(error: unknown): void {
    // The call's own error matters more to its caller than the hook's.
    this.#report('error', error, logError);
    super.error(error);
  }

  protected override release(): void {
    this.#report(this.#answered ? 'ok' : 'cancelled', undefined, logError);
  }

  #report(
    outcome: CallReport['outcome'],
    error: unknown,
    onThrow: (thrown: unknown) => void,
  ): void {
    if (this.#reported) return;
    this.#reported = true;
    const duration = steadyNow() - this.#began;
    try {
      logRejection(
        this.#context.runInAsyncScope(this.hook, undefined, {
          request: this.request,
          outcome,
          duration,
          value: this.#value,
          error,
        }),
      );
    } catch (thrown) {
      onThrow(thrown);
    }
  }
}
