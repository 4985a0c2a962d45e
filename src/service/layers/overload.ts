/* The two answers to a busy service: let calls wait for it, or turn them away. */
import { failure } from '../../core/errors.js';
import { checkCount } from '../../core/options.js';
import { Reply } from '../../core/reply.js';
import { queued } from '../admission-queue.js';
import { BasicService, dispatchOf } from '../basic-service.js';
import { refuse } from '../call.js';
import { isEssential } from '../essential.js';
import type { TransparentLayer } from '../layer.js';
import { answerReady, CHECK, checkWait, type Readiness } from '../readiness.js';

/** Fails a call at once with `OVERLOADED` if the inner service is not ready for it. */
export function loadShedLayer(): TransparentLayer {
  return (inner) => {
    const dispatch = dispatchOf(inner);
    return new BasicService(readyUnlessGone(inner), (request, sink) => {
      if (inner.isReady || isEssential(request)) return dispatch(request, sink);
      // A service that is gone for good is not overloaded, and trying later would not help.
      const error = checkWait(inner)?.error;
      return refuse(
        sink,
        error ?? failure('OVERLOADED', 'The service is at its limit. Try again later.'),
      );
    });
  };
}

function readyUnlessGone(inner: Readiness): Readiness {
  return {
    get isReady() {
      return !checkWait(inner);
    },
    ready: () =>
      Reply.from((sink) => {
        const gone = checkWait(inner);
        return gone ? refuse(sink, gone.error) : answerReady(sink);
      }),
    [CHECK]: () => checkWait(inner),
  };
}

/** Stays ready while fewer than `capacity` calls wait for the inner service. */
export function bufferLayer(capacity: number): TransparentLayer {
  checkCount('The capacity of a buffer', capacity);
  return (inner) => queued(inner, dispatchOf(inner), capacity);
}
