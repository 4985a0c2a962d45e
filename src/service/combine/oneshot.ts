import type { Reply } from '../../core/reply.js';
import { gated } from '../gate.js';
import type { Service } from '../service.js';
import { startOf } from '../start.js';

/** Waits until the service is ready, then calls it. A timeout inside it does not count that wait. */
export function oneshot<Request, Response>(
  service: Service<Request, Response>,
  request: NoInfer<Request>,
): Reply<Response> {
  return gated(service, startOf(service)).call(request);
}
