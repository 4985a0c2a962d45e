import type { ClientFrame } from '../channel/client-frames.js';
import type { RequestContract } from '../channel/contract.js';
import { captureContext } from '../core/async-context.js';
import { ActorwireError } from '../core/errors.js';
import type { Cancel, Sink } from '../core/sink.js';
import { tracing } from '../core/tracing.js';
import type { ClientOutbox } from './outbox.js';

/** Sends one request, whose input is in `json`, and validates its answers. */
export function sendRequest<T>(
  outbox: ClientOutbox,
  post: (frame: ClientFrame) => void,
  request: RequestContract,
  json: string,
  sink: Sink<T>,
): Cancel {
  const { name, idempotent, output } = request;
  const id = outbox.nextId();
  const context = captureContext();
  const span = tracing.tracer?.start('client request', name);
  let isOver = false;
  const end = (error?: ActorwireError): boolean => {
    if (isOver) return false;
    span?.end(error);
    return (isOver = true);
  };
  const cancel = (): void => {
    end();
    if (outbox.remove(id)?.wasSent) post({ t: 'cancel', id });
  };
  const fail = (error: ActorwireError): void => {
    if (end(error)) context.runInAsyncScope(sink.error, sink, errorOf(request, error));
  };

  const options =
    (idempotent ? ',"idempotent":true' : '') +
    (span?.carrier ? `,"trace":${JSON.stringify(span.carrier)}` : '');
  const text = `{"t":"request","id":${id},"name":${JSON.stringify(name)}${options},"d":${json}}`;
  const answers: Sink<unknown> = {
    next(data) {
      let answer;
      try {
        answer = output.decode(data, false) as T;
      } catch (cause) {
        // `INVALID` would say that the request did not run.
        const { message, issues } = cause as ActorwireError;
        const details = { cause, issues, expose: false };
        fail(new ActorwireError('PROTOCOL', `The request ran, but: ${message}`, details));
        return cancel();
      }
      void context.runInAsyncScope(sink.next, sink, answer);
    },
    error(error) {
      // The client may have given up on a request that a resumed session is still running.
      if ((error as ActorwireError).code === 'OUTCOME_UNKNOWN') post({ t: 'cancel', id });
      fail(error as ActorwireError);
    },
    complete: () => end() && context.runInAsyncScope(sink.complete, sink),
  };
  outbox.add(id, text, answers, request);
  return cancel;
}

/** A copy of an error that names its request, with its `data` validated if the request lists its code. */
export function errorOf(
  { name, errors }: Pick<RequestContract, 'name'> & Partial<RequestContract>,
  { code, message, cause, issues, data }: ActorwireError,
): ActorwireError {
  const typed: { request: string; data?: unknown } = { request: name };
  const codec = data === undefined ? undefined : errors?.get(code);
  try {
    if (codec) typed.data = codec.decode(data, false);
  } catch (invalidData) {
    cause = invalidData;
  }
  const details = { issues, expose: false, ...(cause !== undefined && { cause }) };
  return Object.assign(new ActorwireError(code, message, details), typed);
}
