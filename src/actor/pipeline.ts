/*
 * Many protocols answer requests in the order they were written, with no id to match by. A small
 * actor writes each request in a critical section and notes its place in the order. Answers bypass the
 * mailbox, so a write that waits for the peer to be read cannot block them.
 */
import type { Observable } from 'rxjs';
import { pipeAnswer } from '../core/answer.js';
import { failure } from '../core/errors.js';
import { ListNode, LinkedList } from '../core/linked-list.js';
import { checkCount } from '../core/options.js';
import { Reply } from '../core/reply.js';
import type { Cancel, Sink } from '../core/sink.js';
import { quote } from '../core/text.js';
import type { ClosableService } from '../service/combine/closable.js';
import type { Service } from '../service/service.js';
import { Actor, type ActorSystem } from './actor.js';
import { instanceOf, type Cell } from './cell/cell.js';

/** The two halves of a connection that answers in order. */
export interface PipelineOptions<Request, Response> {
  /** Writes one request. The next write waits for its promise. If it fails, no answer is expected. */
  readonly write: (request: Request) => unknown;
  /** One answer for each request, in the order written. Its end closes the pipeline. */
  readonly answers: Observable<Response> | AsyncIterable<Response>;
  /**
   * How many requests may lack an answer. Later calls wait their turn, as asks do.
   * @default 1024
   */
  readonly maxInFlight?: number | undefined;
  /**
   * Names the pipeline in errors and in `inspect`.
   * @default 'pipeline'
   */
  readonly name?: string | undefined;
}

/** Turns a sink and a stream into a service that has many requests in flight. */
export function pipelineService<Request, Response>(
  system: ActorSystem,
  options: PipelineOptions<Request, Response>,
): ClosableService<Request, Response> {
  const { name = 'pipeline', maxInFlight = 1024 } = options;
  const capacity = checkCount('maxInFlight', maxInFlight);
  const build = (): Pipeline =>
    new Pipeline(options as PipelineOptions<unknown, unknown>, capacity);
  const addr = system.spawn(build, { name, capacity });
  const close = (): Promise<void> => addr.terminate();
  const service = addr.service('send') as Service<Request, Response>;
  return Object.assign(service, { close, [Symbol.asyncDispose]: close });
}

class PipelineSlot extends ListNode {
  /** @param caller - It is cleared once the caller has cancelled or was answered. */
  constructor(public caller: Sink<unknown> | undefined) {
    super();
  }
}

class Pipeline extends Actor<Pipeline> {
  readonly #options: PipelineOptions<unknown, unknown>;
  readonly #maxInFlight: number;
  readonly #slots = new LinkedList<PipelineSlot>();
  #onRoom: (() => void) | undefined;
  #stopReading: Cancel | undefined;

  constructor(options: PipelineOptions<unknown, unknown>, maxInFlight: number) {
    super();
    this.#options = options;
    this.#maxInFlight = maxInFlight;
  }

  send(request: unknown): Reply<unknown> {
    return Reply.from((caller) => {
      const slot = new PipelineSlot(caller);
      this.ctx
        .criticalSection(() => this.#write(request, slot))
        .catch((error: unknown) => {
          if (slot.caller) slot.caller.error(error);
          else if (!this.#cell.mailbox.refusal) this.#cell.status.reportThrown('write', error);
        });
      return () => (slot.caller = undefined);
    });
  }

  protected override started(): void {
    this.#stopReading = pipeAnswer(this.#options.answers, {
      next: (answer) => this.#match(answer),
      error: (error) => this.#close(error),
      complete: () => this.#close(),
    });
  }

  protected override stopped(): void {
    this.#stopReading?.();
  }

  get #cell(): Cell {
    return instanceOf(this).cell;
  }

  async #write(request: unknown, slot: PipelineSlot): Promise<void> {
    if (!slot.caller) return;
    // The slot is added first, since the answer may come before the write resolves.
    this.#slots.push(slot);
    this.#updateRoom();
    try {
      await this.#options.write(request);
    } catch (error) {
      this.#slots.remove(slot);
      this.#updateRoom();
      throw error;
    }
    if (this.#slots.size < this.#maxInFlight) return;
    // `ctx.wait` holds later writes back. Unlike this section, it does not delay a stop.
    this.ctx.wait(new Promise<void>((resolve) => (this.#onRoom = resolve)));
  }

  #match(answer: unknown): void {
    if (this.#cell.mailbox.refusal) return;
    const slot = this.#slots.shift();
    if (!slot) {
      const name = quote(this.#cell.status.name);
      const message = `${name} got an answer that nobody asked for, and closed: its order is lost.`;
      const error = failure('PROTOCOL', message);
      this.#cell.status.report(error);
      return this.#close(error);
    }
    const { caller } = slot;
    slot.caller = undefined;
    void caller?.next(answer);
    if (!caller?.closed) caller?.complete();
    this.#updateRoom();
  }

  #updateRoom(): void {
    this.#cell.mailbox.capacity = this.#maxInFlight - this.#slots.size;
    if (this.#slots.size < this.#maxInFlight) this.#onRoom?.();
  }

  #close(cause?: unknown): void {
    void this.#cell.terminate(cause);
  }
}
