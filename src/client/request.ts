import type { Contract } from '../channel/contract.js';
import { failure } from '../core/errors.js';
import type { Cancel, Sink } from '../core/sink.js';
import { quote } from '../core/text.js';
import type { Outbox } from './outbox.js';
import type { V1Dialect } from './v1-dialect.js';

/** Sends one request and validates its answers. Throws `INVALID` if it cannot be sent. */
export function sendRequest<T>(
  dialect: V1Dialect,
  outbox: Outbox,
  contract: Contract,
  name: string,
  input: unknown,
  sink: Sink<T>,
): Cancel {
  const codecs = contract.requests.get(name);
  if (!codecs) throw failure('INVALID', `The channel has no request ${quote(name)}.`);
  const { json } = codecs.input.encode(input);
  const id = outbox.nextId();
  let isOver = false;
  const cancel = (): void => {
    isOver = true;
    if (outbox.remove(id)?.wasSent) dialect.post({ t: 'cancel', id });
  };

  outbox.add(id, `{"t":"request","id":${id},"name":${JSON.stringify(name)},"d":${json}}`, true, {
    next(data) {
      let answer;
      try {
        answer = codecs.output.decode(data, false);
      } catch (error) {
        cancel();
        return sink.error(error);
      }
      void sink.next(answer as T);
    },
    error: (error) => sink.error(error),
    complete: () => isOver || sink.complete(),
  });
  return cancel;
}
