import { kindOf } from '../core/answer.js';
import { logError } from '../core/errors.js';
import { exposed, type ExposedError } from '../core/exposure.js';
import { isHostStream } from '../core/host-streams.js';
import { checkCount } from '../core/options.js';
import { Reply } from '../core/reply.js';
import { runHandler, type CallContext } from '../core/to-reply.js';
import { notify } from '../service/hook.js';
import type { Service } from '../service/service.js';
import { startOf, type Start } from '../service/start.js';
import { Exchange } from './exchange.js';
import { extract } from './extract.js';
import type { FetchHandlerOptions, HttpInput } from './options.js';
import { errorResponse, hungUpResponse } from './responses.js';

/**
 * Answers a Fetch request, and never rejects. A router passes its path parameters as
 * `{ params }`; whatever else a host passes there is ignored.
 */
export type FetchHandler = (
  request: Request,
  route?: { readonly params?: unknown } | object,
) => Promise<Response>;

const MEBIBYTE = 1_048_576;
const HIDDEN: ExposedError = {
  code: 'FAILED',
  message: 'The server could not handle the request.',
};

/** Serves a function or a service over HTTP, with its input parsed by the schemas in `options`. */
export function fetchHandler<Options extends FetchHandlerOptions>(
  options: Options,
  handler:
    | Service<HttpInput<Options>, unknown>
    | ((input: HttpInput<Options>, context: CallContext) => unknown),
): FetchHandler {
  const { stream, onError = (error: unknown) => logError(error) } = options;
  const maxBodyBytes = checkCount('maxBodyBytes', options.maxBodyBytes ?? MEBIBYTE);
  const maxBufferedBytes = checkCount('maxBufferedBytes', options.maxBufferedBytes ?? MEBIBYTE);
  const describe = (error: unknown, request: Request): ExposedError => {
    const visible = exposed(error);
    if (!visible) notify(() => onError(error, request));
    return visible ?? HIDDEN;
  };
  const settings = { stream, maxBufferedBytes, describe };

  return async (request, route = {}) => {
    try {
      const params: unknown = 'params' in route ? await route.params : undefined;
      const input = await extract(options, request, params, maxBodyBytes);
      return await new Promise<Response>((respond) => {
        const exchange = new Exchange(request, settings, respond);
        exchange.run(
          typeof handler === 'function' ? noticingStreams(handler, exchange) : startOf(handler),
          input,
        );
      });
    } catch (error) {
      return request.signal.aborted ? hungUpResponse() : errorResponse(describe(error, request));
    }
  };
}

/** Unlike a reply, what a function returns shows whether it is a stream. */
function noticingStreams<Input>(
  handler: (input: Input, context: CallContext) => unknown,
  exchange: Exchange,
): Start<Input, unknown> {
  const notice = (answer: unknown): unknown => {
    const kind = kindOf(answer);
    if (kind === 'promise') return Promise.resolve(answer).then(notice);
    // These hold bytes as a rule, but only the first chunk can tell.
    if (kind === 'iterable' && isHostStream(answer)) return answer;
    if (kind !== 'value' && !(answer instanceof Reply)) exchange.expectStream();
    return answer;
  };
  return (input, sink) =>
    runHandler((_: Input, context) => notice(handler(input, context)), input, sink);
}
