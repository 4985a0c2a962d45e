import { failure } from '../../core/errors.js';
import { ALWAYS_READY } from '../readiness.js';
import type { Service } from '../service.js';
import { BasicService, refuse } from '../start.js';

/** The service if there is one. Otherwise one that is ready and fails each call with `UNAVAILABLE`. */
export function optionalService<Request, Response>(
  service: Service<Request, Response> | null | undefined,
): Service<Request, Response> {
  return (
    service ??
    new BasicService(ALWAYS_READY, (_request, sink) =>
      refuse(
        sink,
        failure('UNAVAILABLE', 'This optional service is absent. Configure it before calling it.'),
      ),
    )
  );
}
