/*
 * Balances by the power of two choices, which is nearly as even as asking every endpoint for its
 * load. Calls wait in one queue until any endpoint is ready, and only then is an endpoint chosen.
 */
import { from, isObservable, type Observable } from 'rxjs';
import { random as hostRandom } from '../../core/env.js';
import { failure, logError, type ActorwireError } from '../../core/errors.js';
import { checkOption, checkPeriod } from '../../core/options.js';
import { AdmissionQueue } from '../admission-queue.js';
import { refuse } from '../call.js';
import { notifyDetached, notPromise } from '../callbacks.js';
import type { Service } from '../service.js';
import { Closable, type ClosableService } from './closable.js';
import { EndpointSet } from './endpoint-set.js';
import { BalancedEndpoint, PeakEwma } from './endpoint.js';

/** A change to a balancer's endpoints. Inserting a key that is present replaces its service. */
export type EndpointChange<Request, Response> =
  | { readonly type: 'insert'; readonly key: unknown; readonly service: Service<Request, Response> }
  | { readonly type: 'remove'; readonly key: unknown };

/** How a balancer compares two endpoints. */
export interface BalanceOptions<Request = never, Response = unknown> {
  /**
   * `pending` counts unfinished calls, and `peakEwma` weighs them by recent latency. A function
   * gives a load of your own, such as the constant `() => 1`.
   * @default 'pending'
   */
  readonly load?:
    'pending' | 'peakEwma' | ((service: Service<Request, Response>) => number) | undefined;
  /**
   * For `peakEwma`: the latency assumed of a new endpoint, in milliseconds.
   * @default 1000
   */
  readonly initialLatency?: number | undefined;
  /**
   * For `peakEwma`: the time over which a latency fades to about a third, in milliseconds.
   * @default 10_000
   */
  readonly decay?: number | undefined;
  /**
   * The source of the two choices, from 0 to 1.
   * @default Math.random
   */
  readonly random?: (() => number) | undefined;
  /**
   * Told when an endpoint is dropped because its `ready()` failed. What it throws is logged.
   * @default logs to the console
   */
  readonly onError?: ((error: ActorwireError) => unknown) | undefined;
}

/** Sends each call to the less loaded of two ready endpoints, chosen at random. */
export function balance<Request, Response>(
  endpoints: readonly Service<Request, Response>[] | Observable<EndpointChange<Request, Response>>,
  options: BalanceOptions<NoInfer<Request>, NoInfer<Response>> = {},
): ClosableService<Request, Response> {
  const { load = 'pending', random = hostRandom, onError = logError } = options;
  const isKnown = typeof load === 'function' || ['pending', 'peakEwma'].includes(load);
  checkOption('load', load, isKnown, "'pending', 'peakEwma' or a function");
  const initialLatency = checkPeriod('initialLatency', options.initialLatency ?? 1000);
  const decay = checkPeriod('decay', options.decay ?? 10_000);

  const loadOf = ({ service, pending, latency }: BalancedEndpoint<Request, Response>): number =>
    typeof load === 'function'
      ? notPromise('A load function', load(service))
      : (pending + 1) * (latency?.read() ?? 1);
  const set = new EndpointSet<Request, Response>((error) => notifyDetached(() => onError(error)));
  const queue = new AdmissionQueue<Request, Response>(set, (request, sink) => {
    let chosen;
    try {
      chosen = set.sample(random).reduce((a, b) => (loadOf(b) < loadOf(a) ? b : a));
    } catch (error) {
      return refuse(sink, error);
    }
    return chosen.dispatch(request, sink);
  });

  const subscription = changesOf(endpoints).subscribe({
    next: (change) => {
      if (change.type === 'remove') return set.remove(change.key);
      const latency = load === 'peakEwma' ? new PeakEwma(initialLatency, decay) : undefined;
      set.insert(new BalancedEndpoint(change.key, change.service, latency));
    },
    error: (cause: unknown) =>
      set.fail(failure('UNAVAILABLE', 'The source of endpoints failed. Give it a retry().', cause)),
    complete: () => set.finish(),
  });
  return new Closable(
    queue,
    (request, sink) => queue.enter(request, sink),
    () => {
      set.fail(failure('CLOSED', 'The balancer is closed. Build a new one.'));
      subscription.unsubscribe();
    },
  );
}

function changesOf<Request, Response>(
  endpoints: readonly Service<Request, Response>[] | Observable<EndpointChange<Request, Response>>,
): Observable<EndpointChange<Request, Response>> {
  if (isObservable(endpoints)) return endpoints;
  checkOption('The number of endpoints', endpoints.length, endpoints.length > 0, 'above 0');
  return from(endpoints.map((service, key) => ({ type: 'insert' as const, key, service })));
}
