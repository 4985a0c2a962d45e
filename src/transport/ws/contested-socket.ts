/*
 * Node gives an upgrade to every `upgrade` listener, and one may answer it long after we have. If
 * that listener uses `ws`, it finds the mark that our own `ws` left on the socket, and throws where
 * no one can catch it. So on a server with other listeners, our `ws` gets the stream below and the
 * socket stays unmarked. The stream also counts what it writes, which shows a foreign answer.
 */
import { Socket as TcpSocket } from 'node:net';
import { Duplex } from 'node:stream';

type Done = (error?: Error | null) => void;

/** How much was written to a socket so far. Streams other than TCP and TLS do not count it. */
export function bytesWrittenTo(socket: Duplex): number {
  return (socket as Partial<TcpSocket>).bytesWritten ?? 0;
}

/** Whether code in this process closed a network socket, as opposed to its peer or a failure. */
export function wasClosedHere(socket: Duplex): boolean {
  const isClosed = socket instanceof TcpSocket && !socket.writable;
  return isClosed && !socket.errored && !socket.readableEnded;
}

/** Passes bytes to and from a socket that other listeners were given too. */
export class ContestedSocket extends Duplex {
  readonly #socket: Duplex;
  #expectedBytes: number;

  /** @param onClash - Called when the socket closes, if someone else wrote to it or closed it. */
  constructor(socket: Duplex, onClash: () => void) {
    super();
    this.#socket = socket;
    this.#expectedBytes = bytesWrittenTo(socket);
    // `ws` would set these itself, had it been given the socket.
    if (socket instanceof TcpSocket) socket.setNoDelay().setTimeout(0);
    socket.on('data', (chunk) => this.push(chunk) || socket.pause());
    socket.on('end', () => this.push(null));
    socket.on('error', (error) => this.destroy(error));
    socket.on('close', () => {
      const wasCut = !this.destroyed && wasClosedHere(socket);
      if (wasCut || bytesWrittenTo(socket) > this.#expectedBytes) onClash();
      this.destroy();
    });
  }

  override _read(): void {
    this.#socket.resume();
  }

  override _writev(writes: { chunk: Buffer }[], done: Done): void {
    const socket = this.#socket;
    let hasRoom = true;
    socket.cork();
    for (const { chunk } of writes) {
      this.#expectedBytes += chunk.length;
      hasRoom = socket.write(chunk);
    }
    socket.uncork();
    if (hasRoom || socket.writableLength === 0) done();
    else socket.once('drain', done);
  }

  override _final(done: Done): void {
    this.#socket.end(done);
  }

  override _destroy(error: Error | null, done: Done): void {
    this.#socket.destroy();
    done(error);
  }
}
