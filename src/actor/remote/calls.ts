/* The two ends of an answer that crosses between threads, with its back-pressure and cancellation. */
import { microtask } from '../../core/env.js';
import type { Cancel, Producer, Sink } from '../../core/sink.js';
import { BATCH, send, uncloneable, type Answering, type Request } from './frames.js';
import type { Port } from './port.js';
import { packError, unpackError } from './packed-error.js';
import { snapshot } from './values.js';

/** The requests that a worker has not finished answering. */
export class OutgoingCalls {
  readonly #calls = new Map<number, { readonly sink: Sink<unknown>; taken: number }>();
  #nextId = 0;

  constructor(private readonly port: Port) {}

  /** Throws if the request cannot be cloned. */
  start(request: Request, sink: Sink<unknown>): Cancel {
    const id = this.#nextId++;
    send(this.port, { ...request, id });
    this.#calls.set(id, { sink, taken: 0 });
    return () => {
      if (this.#calls.delete(id)) send(this.port, { kind: 'cancel', id });
    };
  }

  receive(frame: Answering): void {
    const { id } = frame;
    const call = this.#calls.get(id);
    if (!call) return;
    if (frame.kind === 'streaming') return call.sink.streaming?.();
    if (frame.kind !== 'next') {
      this.#calls.delete(id);
      if (frame.kind === 'error') return call.sink.error(unpackError(frame.error));
      if (frame.kind === 'last') void call.sink.next(frame.value);
      if (!call.sink.closed) call.sink.complete();
      return;
    }
    const onTaken = (): void => {
      if (++call.taken % BATCH === 0 && this.#calls.has(id)) send(this.port, { kind: 'more', id });
    };
    const pause = call.sink.next(frame.value);
    if (pause) void pause.then(onTaken);
    else onTaken();
  }

  failAll(error: unknown): void {
    for (const [id, { sink }] of this.#calls) {
      this.#calls.delete(id);
      sink.error(error);
    }
  }
}

/** The worker's end of one request. It is the sink that the answer goes into. */
export class IncomingCall implements Sink<unknown> {
  closed = false;
  #cancel: Cancel | undefined;
  #isFinishing = false;
  #isFirst = true;
  /** The first value of a stream waits a microtask, in case it is the last, as that of `defer` is. */
  #held: [unknown] | undefined;
  #untaken = 0;
  #resume: (() => void) | undefined;
  #pause: Promise<void> | undefined;

  constructor(
    private readonly port: Port,
    private readonly id: number,
    private readonly onClose: () => void,
  ) {}

  start(produce: Producer<unknown>): void {
    this.#cancel = produce(this);
  }

  finishing(): void {
    this.#isFinishing = true;
  }

  streaming(): void {
    if (!this.closed) send(this.port, { kind: 'streaming', id: this.id });
  }

  next(value: unknown): Promise<void> | void {
    if (this.closed) return;
    try {
      this.#pass(value);
    } catch (cause) {
      this.error(uncloneable('An answer', cause));
      return this.#cancel?.();
    }
    if (++this.#untaken < 2 * BATCH) return;
    return (this.#pause ??= new Promise((resolve) => (this.#resume = resolve)));
  }

  error(error: unknown): void {
    this.#sendHeld('next');
    if (this.#close()) send(this.port, { kind: 'error', id: this.id, error: packError(error) });
  }

  complete(): void {
    this.#sendHeld('last');
    if (this.#close()) send(this.port, { kind: 'complete', id: this.id });
  }

  more(): void {
    this.#untaken -= BATCH;
    if (this.#untaken >= 2 * BATCH) return;
    this.#resume?.();
    this.#pause = undefined;
  }

  cancel(): void {
    if (this.#close()) this.#cancel?.();
  }

  /** Throws if the value cannot be cloned. */
  #pass(value: unknown): void {
    if (this.#isFinishing) return this.#send('last', value);
    this.#sendHeld('next');
    if (!this.#isFirst) return this.#send('next', value);
    this.#isFirst = false;
    // The value is copied, since its producer may go on to change it.
    this.#held = [snapshot(value)];
    microtask(() => this.#sendHeld('next'));
  }

  #sendHeld(kind: 'next' | 'last'): void {
    const held = this.#held;
    this.#held = undefined;
    if (held && !this.closed) this.#send(kind, held[0]);
  }

  #send(kind: 'next' | 'last', value: unknown): void {
    send(this.port, { kind, id: this.id, value });
    if (kind === 'last') this.#close();
  }

  #close(): boolean {
    if (this.closed) return false;
    this.closed = true;
    this.onClose();
    return true;
  }
}
