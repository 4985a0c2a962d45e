import { identity } from 'rxjs';
import * as z from 'zod';
import {
  balance,
  callAll,
  oneshot,
  pendingService,
  reconnect,
  ServiceBuilder,
  steer,
  wrapService,
  type Layer,
} from 'actorwire';

export const builder = new ServiceBuilder().checkService<number, string>();
export const from =
  (layers: typeof builder): Layer<number, string> =>
  (inner) =>
    layers.service(inner);

/** Every layer and combinator, for the rules that hold for them all. */
export const LAYERS = {
  buffer: from(builder.buffer(2)),
  concurrencyLimit: from(builder.concurrencyLimit(2)),
  rateLimit: from(builder.rateLimit(3, 100)),
  perKey: from(builder.perKey((n) => n % 2, new ServiceBuilder().concurrencyLimit(2))),
  loadShed: from(builder.loadShed()),
  timeout: from(builder.timeout(150)),
  retry: from(builder.retry({ backoff: { random: () => 0.5 } })),
  hedge: from(builder.hedge({ minSamples: 1, period: 100 })),
  circuitBreaker: from(builder.circuitBreaker({ maxFailures: 2, resetTimeout: 100 })),
  waitingBreaker: from(
    builder.circuitBreaker({ maxFailures: 2, resetTimeout: 100, whenOpen: 'wait' }),
  ),
  filter: from(builder.filter(() => true)),
  filterAsync: from(builder.filterAsync(async () => true)),
  mapRequest: from(builder.mapRequest((n) => n)),
  mapResponse: from(builder.mapResponse((text: string) => text)),
  mapError: from(builder.mapError(identity)),
  andThen: from(builder.andThen(async (text: string) => text)),
  mapReply: from(builder.mapReply(identity)),
  validate: from(builder.validateRequest(z.number()).validateResponse(z.string())),
  observe: from(builder.observe(() => {})),
  balance: (inner) => balance([inner], { onError: () => {} }),
  steer: (inner) => steer([inner], () => 0),
  reconnect: (inner) => reconnect(() => inner),
  pendingService: (inner) => pendingService(Promise.resolve(inner)),
  oneshot: (inner) => wrapService(inner, (n: number) => oneshot(inner, n)),
  callAll: (inner) => wrapService(inner, (n: number) => callAll(inner, [n])),
} satisfies Record<string, Layer<number, string>>;
