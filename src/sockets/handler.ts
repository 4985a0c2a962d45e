import type { Observable } from 'rxjs';
import type { Addr } from '../actor/addr.js';
import { ActorwireError, failure } from '../core/errors.js';
import type { CallContext } from '../core/to-reply.js';
import type { SocketEvent, SocketHandler } from './events.js';

/** A function, a service or an actor, behind one face. */
export interface Handler {
  readonly run: (event: SocketEvent, context: CallContext) => unknown;
  /** Completes if the handler ends of its own accord. */
  readonly life$?: Observable<unknown>;
  /** Whether it was an error that ended its life. */
  readonly hasFailed?: () => boolean;
  /** Whether `error` only says that the handler is ending of its own accord. */
  readonly isClosure?: (error: unknown) => boolean;
  /** Ends what was made for this connection alone. */
  readonly stop?: (timeout: number) => Promise<void>;
}

/** Throws `INVALID` if the factory made something else. */
export function handlerOf(given: SocketHandler): Handler {
  if (typeof given === 'function') return { run: given };
  if (typeof given === 'object' && 'call' in given) return { run: (event) => given.call(event) };
  if (typeof given !== 'object' || !('state$' in given)) {
    throw failure('INVALID', "The factory must give a function, a Service or an actor's address.");
  }
  const actor = given as Addr<{ handle(event: SocketEvent): unknown }>;
  return {
    run: (event) => actor.ask('handle', event),
    life$: actor.state$,
    hasFailed: () => actor.hasFailed,
    isClosure: (error) =>
      error instanceof ActorwireError && error.code === 'CLOSED' && actor.state.startsWith('stop'),
    async stop(timeout) {
      if (!(await actor.stop({ drain: true, timeout }))) await actor.terminate();
    },
  };
}
