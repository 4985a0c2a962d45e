import { kindOf } from '../core/answer.js';
import { logError } from '../core/errors.js';
import { exposed, type ExposedError } from '../core/exposure.js';
import { isHostStream } from '../core/host-streams.js';
import { checkCount, checkTimeout } from '../core/options.js';
import { Reply } from '../core/reply.js';
import type { CallContext } from '../core/to-reply.js';
import { notify } from '../service/callbacks.js';
import type { Service } from '../service/service.js';
import { dispatchOf } from '../service/basic-service.js';
import { dispatchTo, type Dispatch } from '../service/call.js';
import { LimitedBody } from './body.js';
import { Exchange } from './exchange.js';
import { inputReader } from './input.js';
import type { FetchHandlerOptions, HttpInput } from './options.js';
import { errorResponse, hiddenError, hungUpResponse } from './responses.js';

/**
 * Answers a Fetch request, and never rejects. A router passes its path parameters as
 * `{ params }`; whatever else a host passes there is ignored.
 */
export type FetchHandler = (
  request: Request,
  route?: { readonly params?: unknown } | object,
) => Promise<Response>;

const MEBIBYTE = 1_048_576;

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
  const heartbeat = checkTimeout('heartbeat', options.heartbeat ?? 15_000);
  const readInput = inputReader(options, maxBodyBytes);
  const limitsOwnReading = options.maxBodyBytes !== undefined && !options.body;

  return async (request, route = {}) => {
    let limited: LimitedBody | undefined;
    const describe = (error: unknown): ExposedError => {
      const visible = exposed(error) ?? exposed(limited?.error);
      if (visible) return visible;
      notify(() => onError(error, request));
      return hiddenError(error);
    };
    const settings = { stream, maxBufferedBytes, heartbeat, describe };
    try {
      if (limitsOwnReading) limited = new LimitedBody(request, maxBodyBytes);
      const params: unknown = 'params' in route ? await route.params : undefined;
      const input = await readInput(limited?.request ?? request, params);
      return await new Promise<Response>((respond) => {
        // The exchange must hear of a hang-up before the handler does, so both use one signal.
        const exchange = new Exchange(limited?.request ?? request, settings, respond);
        exchange.run(
          typeof handler === 'function' ? noticingStreams(handler, exchange) : dispatchOf(handler),
          input,
        );
      });
    } catch (error) {
      return request.signal.aborted ? hungUpResponse() : errorResponse(describe(error));
    }
  };
}

/** Unlike a reply, what a function returns shows whether it is a stream. */
function noticingStreams<Input>(
  handler: (input: Input, context: CallContext) => unknown,
  exchange: Exchange,
): Dispatch<Input, unknown> {
  const notice = (answer: unknown): unknown => {
    const kind = kindOf(answer);
    if (kind === 'promise') return Promise.resolve(answer).then(notice);
    // A web or Node stream usually holds bytes, but only the first chunk can tell.
    if (kind === 'iterable' && isHostStream(answer)) return answer;
    if (kind !== 'value' && !(answer instanceof Reply)) exchange.expectStream();
    return answer;
  };
  return dispatchTo((input: Input, context) => notice(handler(input, context)));
}
