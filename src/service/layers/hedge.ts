import { checkCount, checkOption, checkPeriod, MAX_DELAY } from '../../core/options.js';
import type { Cancel, Sink } from '../../core/sink.js';
import type { TransparentLayer } from '../layer.js';
import { Relay } from '../relay.js';
import { BasicService, refuse, startOf, type Start } from '../start.js';
import { Latencies } from './latencies.js';
import { decided, isRefusal } from './verdict.js';

/** When a slow call gets a duplicate. */
export interface HedgeOptions<Request = unknown> {
  /**
   * A call is slow once it has outlasted this share of the previous period's calls.
   * @default 0.95
   */
  readonly quantile?: number;
  /**
   * With fewer answers than this in the previous period, nothing is duplicated.
   * @default 20
   */
  readonly minSamples?: number;
  /**
   * How long latencies are gathered before they are used, in milliseconds.
   * @default 10_000
   */
  readonly period?: number;
  /**
   * Says whether a request is safe to run twice.
   * @default every request is
   */
  readonly policy?: (request: Request) => boolean;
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
    const start = startOf(inner);
    return new BasicService(inner, (request, sink) => {
      let delay = latencies.threshold;
      try {
        if (delay !== undefined && !decided('A hedge policy', policy(request))) delay = undefined;
      } catch (error) {
        return refuse(sink, error);
      }
      return race(start, request, sink, latencies, delay);
    });
  };
}

function race<Request, Response>(
  start: Start<Request, Response>,
  request: Request,
  sink: Sink<Response>,
  latencies: Latencies,
  delay: number | undefined,
): Cancel {
  const runners: Runner<Response>[] = [];
  const stopAllBut = (winner?: Runner<Response>): void => {
    clearTimeout(timer);
    for (const runner of runners) if (runner !== winner) runner.cancel();
  };
  const hasRival = (): boolean => runners.filter((runner) => !runner.ended).length > 1;
  const run = (): void => {
    const runner = new Runner(sink, latencies, stopAllBut, hasRival);
    runners.push(runner);
    runner.send(start, request);
    runner.hasStarted = true;
  };
  // The extra millisecond spares calls that take just as long as the threshold.
  const timer =
    delay === undefined ? undefined : setTimeout(run, Math.min(Math.floor(delay) + 1, MAX_DELAY));
  run();
  return () => stopAllBut();
}

class Runner<Response> extends Relay<Response> {
  hasStarted = false;
  readonly #began = performance.now();
  #won = false;

  constructor(
    sink: Sink<Response>,
    private readonly latencies: Latencies,
    private readonly onWin: (winner: Runner<Response>) => void,
    private readonly hasRival: () => boolean,
  ) {
    super(sink);
  }

  override next(value: Response): Promise<void> | void {
    if (this.#win()) this.latencies.record(performance.now() - this.#began);
    return super.next(value);
  }

  override complete(): void {
    this.#win();
    super.complete();
  }

  override error(error: unknown): void {
    // An error on the spot is a refusal too, whatever a layer inside has turned it into.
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
