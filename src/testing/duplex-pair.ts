import { Duplex } from 'node:stream';
import type { AsyncContext } from '../core/async-context.js';
import { microtask } from '../core/env.js';

/** One end of a connection in memory. What is written to it is read from the other. */
class End extends Duplex {
  other!: End;
  /** Finishes the other end's write, which waits until this end is read from. */
  #onRead: (() => void) | undefined;

  constructor(private readonly context: AsyncContext) {
    super();
  }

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
      const finish = (): void => this.#run(done);
      if (this.destroyed || other.destroyed || other.#run(() => other.push(copy))) finish();
      else other.#onRead = finish;
    });
  }

  override _final(done: () => void): void {
    this.other.#run(() => this.other.push(null));
    done();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this._read();
    // After an orderly end, the other side may still read what it was sent.
    if (!this.writableFinished) this.other.#run(() => this.other.destroy());
    this.#run(() => done(error));
  }

  /** The events of each end fire in its own async context, whoever caused them. */
  #run<Result>(work: () => Result): Result {
    return this.context.runInAsyncScope(work);
  }
}

/** Two streams joined like the ends of a TCP connection, back-pressure included. */
export function duplexPair(nearContext: AsyncContext, farContext: AsyncContext): [Duplex, Duplex] {
  const [near, far] = [new End(nearContext), new End(farContext)];
  near.other = far;
  far.other = near;
  return [near, far];
}
