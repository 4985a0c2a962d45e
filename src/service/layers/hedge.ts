/*
 * Cuts the slowest calls short by racing each against a duplicate. The layer learns what is slow
 * from the latencies of the previous period's answers. The duplicate runs the request a second
 * time, so a request with side effects needs a `policy` that refuses it.
 */
import { steadyNow } from '../../core/clock.js';
import { startTimer } from '../../core/env.js';
import { checkCount, checkOption, checkPeriod, MAX_DELAY } from '../../core/options.js';
import type { Cancel, Sink } from '../../core/sink.js';
import { BasicService, dispatchOf } from '../basic-service.js';
import { ForwardingCall, refuse, type Dispatch } from '../call.js';
import { notPromise } from '../callbacks.js';
import { isRefusal, signalOf } from '../health.js';
import type { TransparentLayer } from '../layer.js';
import { Latencies } from './latencies.js';

/** When a slow call gets a duplicate. */
export interface HedgeOptions<Request = unknown> {
  /**
   * A call is slow once it has outlasted this share of the previous period's calls.
   * @default 0.95
   */
  readonly quantile?: number | undefined;
  /**
   * With fewer answers than this in the previous period, nothing is duplicated.
   * @default 20
   */
  readonly minSamples?: number | undefined;
  /**
   * How long latencies are gathered before they are used, in milliseconds.
   * @default 10_000
   */
  readonly period?: number | undefined;
  /**
   * Says whether a request is safe to run twice.
   * @default every request is
   */
  readonly policy?: ((request: Request) => boolean) | undefined;
}

/**
 * Sends one duplicate of a slow call. The first to answer or fail wins, and the other is cancelled.
 * One that is refused leaves the other to go on.
 */
export function hedgeLayer<AnyRequest = unknown>(
  options: HedgeOptions<AnyRequest> = {},
): TransparentLayer<AnyRequest> {
  const { quantile = 0.95, minSamples = 20, period = 10_000, policy = () => true } = options;
  checkOption('quantile', quantile, quantile > 0 && quantile <= 1, 'above 0 and at most 1');
  checkCount('minSamples', minSamples);
  checkPeriod('period', period);
  return (inner) => {
    const latencies = new Latencies(quantile, minSamples, period);
    const dispatch = dispatchOf(inner);
    return new BasicService(inner, (request, sink) => {
      let delay = latencies.threshold;
      try {
        if (delay !== undefined && !notPromise('A hedge policy', policy(request)))
          delay = undefined;
      } catch (error) {
        return refuse(sink, error);
      }
      return race(dispatch, request, sink, latencies, delay);
    });
  };
}

function race<Request, Response>(
  dispatch: Dispatch<Request, Response>,
  request: Request,
  sink: Sink<Response>,
  latencies: Latencies,
  delay: number | undefined,
): Cancel {
  const attempts: HedgedAttempt<Response>[] = [];
  const stopAllBut = (winner?: HedgedAttempt<Response>): void => {
    cancelTimer?.();
    for (const attempt of attempts.filter((other) => other !== winner)) {
      attempt.hasLost = winner?.hasValue ?? false;
      attempt.cancel();
    }
  };
  const hasRival = (): boolean => attempts.filter((attempt) => !attempt.ended).length > 1;
  const run = (): void => {
    const attempt = new HedgedAttempt(sink, latencies, stopAllBut, hasRival);
    attempts.push(attempt);
    attempt.start(dispatch, request);
    attempt.hasStarted = true;
  };
  const duplicate = (): void => {
    if (!signalOf(request)?.aborted) run();
  };
  // The extra millisecond spares calls that take just as long as the threshold.
  const cancelTimer =
    delay === undefined
      ? undefined
      : startTimer(Math.min(Math.floor(delay) + 1, MAX_DELAY), duplicate);
  run();
  return () => stopAllBut();
}

class HedgedAttempt<Response> extends ForwardingCall<Response> {
  hasStarted = false;
  hasValue = false;
  /** Whether the other attempt gave a value first. */
  hasLost = false;
  readonly #began = steadyNow();
  #won = false;

  constructor(
    sink: Sink<Response>,
    private readonly latencies: Latencies,
    private readonly onWin: (winner: HedgedAttempt<Response>) => void,
    private readonly hasRival: () => boolean,
  ) {
    super(sink);
  }

  override get wasTooSlow(): boolean {
    return this.hasLost || super.wasTooSlow;
  }

  override next(value: Response): Promise<void> | void {
    this.hasValue = true;
    if (this.#win()) this.latencies.record(steadyNow() - this.#began);
    return super.next(value);
  }

  override complete(): void {
    this.#win();
    super.complete();
  }

  override error(error: unknown): void {
    // An error that comes synchronously is a refusal too, whatever an inner layer has turned it into.
    if ((!this.hasStarted || isRefusal(error)) && this.hasRival()) return this.cancel();
    this.#win();
    super.error(error);
  }

  #win(): boolean {
    if (this.#won || this.ended) return false;
    this.#won = true;
    this.onWin(this);
    return true;
  }
}
