import { Reply } from '../../core/reply.js';
import { Gate } from '../gate.js';
import { answerReady, Watch, type Readiness } from '../readiness.js';
import { Closable, type ClosableService } from './closable.js';
import { Link, type Connect } from './link.js';

/**
 * Builds a service when first needed, and again once its `ready()` fails or a call fails with
 * `CLOSED`. If `connect` fails, so do the calls that waited for it, and the next one tries again.
 * The signal is aborted when that service is no longer wanted.
 */
export function reconnect<Request, Response>(
  connect: Connect<Request, Response>,
): ClosableService<Request, Response> {
  const link = new Link(connect);
  const gate = new Gate<Request, Response>(link, (request, sink) => link.send(request, sink));
  const readiness: Readiness = {
    get isReady() {
      return gate.isReady || link.isIdle;
    },
    // A failure to connect is not for good, so it fails calls but not ready().
    ready: () =>
      Reply.from((sink) =>
        new Watch(
          () => answerReady(sink),
          (error) => (link.isClosed ? sink.error(error) : answerReady(sink)),
        ).start(gate),
      ),
  };
  return new Closable(
    readiness,
    (request, sink) => gate.enter(request, sink),
    () => link.close(),
  );
}
