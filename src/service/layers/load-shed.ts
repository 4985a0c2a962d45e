import { failure } from '../../core/errors.js';
import type { TransparentLayer } from '../layer.js';
import { ALWAYS_READY, knownFailure, type Readiness } from '../readiness.js';
import { BasicService, refuse, startOf } from '../start.js';

/** Always ready: a call that the inner service is not ready for fails at once with `OVERLOADED`. */
export function loadShedLayer(): TransparentLayer {
  return (inner) => {
    const start = startOf(inner);
    return new BasicService(ALWAYS_READY, (request, sink) =>
      inner.isReady ? start(request, sink) : refuse(sink, whyNotReady(inner)),
    );
  };
}

/** A service that has failed for good is not overloaded, and trying later would not help. */
function whyNotReady(inner: Readiness): unknown {
  return (
    knownFailure(inner) ?? failure('OVERLOADED', 'The service is at its limit. Try again later.')
  );
}
