import { Duplex } from 'node:stream';
import { microtask } from '../core/event-loop.js';

/** One end of a connection in memory. What is written to it is read from the other. */
class End extends Duplex {
  other!: End;
  /** Finishes the other end's write, which waits until this end is read from. */
  #onRead: (() => void) | undefined;

  override _read(): void {
    const onRead = this.#onRead;
    this.#onRead = undefined;
    onRead?.();
  }

  override _write(chunk: Buffer, _encoding: string, done: () => void): void {
    const { other } = this;
    const copy = Buffer.from(chunk);
    // As on a network, the reader never runs inside the writer's call.
    microtask(() => {
      if (this.destroyed || other.destroyed || other.push(copy)) done();
      else other.#onRead = done;
    });
  }

  override _final(done: () => void): void {
    this.other.push(null);
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this._read();
    // After an orderly end, the other side may still read what it was sent.
    if (!this.writableFinished) this.other.destroy();
    done(error);
  }
}

/** Two streams joined like the ends of a TCP connection, back-pressure included. */
export function duplexPair(): [Duplex, Duplex] {
  const [near, far] = [new End(), new End()];
  near.other = far;
  far.other = near;
  return [near, far];
}
