import type { Observable } from 'rxjs';
import { checkCount } from '../../core/options.js';
import { Reply } from '../../core/reply.js';
import type { Service } from '../service.js';
import { Batch } from './batch.js';

/** How {@link callAll} runs its calls. */
export interface CallAllOptions {
  /**
   * Whether answers come in the order of their requests, or as they arrive.
   * @default true
   */
  readonly ordered?: boolean;
  /**
   * The most calls that may be running or holding an answer for its turn.
   * @default 1024
   */
  readonly maxInFlight?: number;
}

/**
 * Calls the service with each request, taking the next only when the service is ready for it.
 * The first error ends the reply and cancels the other calls.
 */
export function callAll<Request, Response>(
  service: Service<Request, Response>,
  requests:
    Iterable<NoInfer<Request>> | AsyncIterable<NoInfer<Request>> | Observable<NoInfer<Request>>,
  options: CallAllOptions = {},
): Reply<Response> {
  const { ordered = true } = options;
  const maxInFlight = checkCount('maxInFlight', options.maxInFlight ?? 1024);
  return Reply.from((sink) => new Batch(service, requests, ordered, maxInFlight, sink).begin());
}
