import { CLOSE_LINK_LOST, CLOSE_NORMAL } from '../channel/protocol.js';
import { failure } from '../core/errors.js';
import { inflate } from './inflate.js';
import type { Link, LinkListener, LinkProfile } from './link.js';
import { closeError, dialError } from './refusals.js';
import type { ClientSocket } from './socket.js';

/** A link over one WebSocket. It inflates what the server has compressed. */
export function socketLink(
  open: (protocols: string[]) => ClientSocket,
  profile: LinkProfile,
  listener: LinkListener,
): Link {
  let socket: ClientSocket;
  try {
    socket = open(profile.protocols);
  } catch (cause) {
    throw dialError(cause);
  }
  let isAbandoned = false;
  let detail = '';
  // Inflating may be asynchronous, and whatever follows such a message waits for it.
  let backlog: Promise<void> | undefined;
  const inOrder = <T>(value: T | Promise<T>, act: (value: T) => void): void => {
    const run = (ready: T): void => void (isAbandoned || act(ready));
    if (!backlog && !(value instanceof Promise)) return run(value);
    const last = (backlog = Promise.all([value, backlog]).then(([ready]) => {
      if (backlog === last) backlog = undefined;
      run(ready);
    }, corrupt));
  };
  const corrupt = (cause: unknown): void => {
    if (!isAbandoned) listener.lost(failure('PROTOCOL', 'A message is corrupt.', cause));
  };

  socket.binaryType = 'arraybuffer';
  socket.addEventListener('open', () => inOrder(undefined, listener.opened));
  socket.addEventListener('message', ({ data }) => {
    try {
      if (typeof data !== 'string' && !profile.isPlain) data = inflate(data as ArrayBuffer);
    } catch (cause) {
      return corrupt(cause);
    }
    inOrder(data, listener.received);
  });
  socket.addEventListener('error', (event: { message?: string }) => (detail = event.message ?? ''));
  socket.addEventListener('close', ({ code, reason }) =>
    inOrder(code, () => {
      const why = closeError(code, reason, detail, profile);
      if (why.code === 'UNAVAILABLE' || why.code === 'TOO_LARGE') listener.lost(why);
      else listener.refused(why);
    }),
  );

  return {
    transport: 'websocket',
    buffered: () => socket.bufferedAmount,
    send: (text) => socket.send(text),
    close: () => socket.close(CLOSE_NORMAL),
    abandon() {
      isAbandoned = true;
      if (socket.terminate) socket.terminate();
      else socket.close(CLOSE_LINK_LOST);
    },
  };
}
