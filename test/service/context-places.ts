/* The services' rows for the table in test/core/async-context.test.ts. */
import { Subject, type Observable } from 'rxjs';
import {
  balance,
  callAll,
  reconnect,
  ServiceBuilder,
  serviceFn,
  type Layer,
  type Service,
} from 'actorwire';
import { MockService } from 'actorwire/testing';
import { LAYERS } from './all-layers.js';
import { boom, explode } from './support.js';

type Call = (caller: string) => PromiseLike<unknown>;

export function servicePlaces(
  who: () => string | undefined,
  answered: (answer: Observable<unknown>) => Promise<unknown[]>,
) {
  const builder = new ServiceBuilder();
  const places: Record<string, () => Call> = {};
  /** Call this while setting up, so that `work` runs in a context that is no caller's. */
  const later = (work: () => void) => void setTimeout(work, 2);
  const calling = (service: Service<number, unknown>) => () => answered(service.call(0));
  /** A mock that is not ready until every caller waits. */
  const opensLater = () => {
    const door = new MockService<number, string>().allow(0);
    later(() => door.allow(Infinity));
    return door;
  };
  const slow = () => {
    const seen = String(who());
    return new Promise<string>((resolve) => later(() => resolve(seen)));
  };

  for (const [name, layer] of Object.entries<Layer<number, string>>(LAYERS)) {
    places[`${name} around a busy service`] = () =>
      calling(layer(builder.concurrencyLimit(1).serviceFn(slow)));
    places[`ready() of ${name}`] = () => {
      const service = layer(opensLater());
      return () => answered(service.ready()).then((seen) => seen.filter((_, index) => index > 0));
    };
    places[`${name} around a shared Subject`] = () => {
      const shared = new Subject<string>();
      later(() => shared.complete());
      return calling(layer(serviceFn((_: number) => shared)));
    };
    // Its callers would only be handed to a new connection.
    if (name === 'reconnect') continue;
    places[`${name} around a service that fails`] = () => {
      const mock = new MockService<number, string>().allow(0);
      later(() => mock.fail(boom));
      return calling(layer(mock));
    };
  }

  /** Hooks have no caller's context, so a call reports its own only if they saw none. */
  const withHook = (build: (hook: () => void) => Service<number, unknown>) => () => {
    const stores: unknown[] = [];
    const service = build(() => stores.push(who()));
    return async (caller: string) => {
      await answered(service.call(0));
      return stores.length === 0 ? 'the hook never ran' : stores.map((store) => store ?? caller);
    };
  };

  return {
    ...places,
    'a full rate limit': () => calling(builder.rateLimit(1, 2).serviceFn(who)),
    'a limit for each key': () =>
      calling(builder.perKey(String, builder.concurrencyLimit(1)).serviceFn(slow)),
    'a retry after a timeout': () => {
      let calls = 0;
      const layers = builder.retry({ backoff: { initial: 1 } }).timeout(2);
      return calling(layers.serviceFn(() => (++calls > 3 ? who() : new Subject())));
    },
    'a retry after a shared Subject fails': () => {
      const shared = new Subject();
      later(() => shared.error(boom));
      return calling(
        builder.retry({ backoff: false }).serviceFn(() => (shared.hasError ? who() : shared)),
      );
    },
    'an open circuit that makes calls wait': () => {
      let calls = 0;
      const layers = builder.circuitBreaker({ maxFailures: 1, resetTimeout: 2, whenOpen: 'wait' });
      return calling(layers.serviceFn(() => (++calls > 1 ? slow() : explode())));
    },
    'callAll of shared requests': () => {
      const requests = new Subject<number>();
      later(() => (requests.next(1), requests.complete()));
      return () =>
        answered(
          callAll(
            serviceFn((_: number) => who()),
            requests,
          ),
        );
    },
    'the report of a call that another cancels': () => {
      const cancels: (() => void)[] = [];
      later(() => cancels.forEach((cancel) => cancel()));
      const service = builder
        .observe<(store: unknown) => void>(({ request }) => request(who()))
        .serviceFn(() => new Subject());
      return () =>
        new Promise((resolve) => {
          const call = service.call(resolve).subscribe();
          cancels.push(() => call.unsubscribe());
        });
    },
    'a mock': () => {
      const mock = new MockService<number>();
      later(() => mock.calls.forEach((call) => call.complete()));
      return calling(mock);
    },
    "a circuit's onStateChange": withHook((onStateChange) =>
      builder.circuitBreaker({ maxFailures: 1, onStateChange }).serviceFn(explode),
    ),
    "a balancer's onError": withHook((onError) => {
      const gone = new MockService<number>();
      gone.fail(boom);
      return balance([gone], { onError });
    }),
    "reconnect's function": withHook((hook) =>
      reconnect(() => (hook(), serviceFn((n: number) => n))),
    ),
    'the building of layers for a key': withHook((hook) =>
      builder.perKey(String, (inner) => (hook(), inner)).serviceFn((n: number) => n),
    ),
  } satisfies Record<string, () => Call>;
}
