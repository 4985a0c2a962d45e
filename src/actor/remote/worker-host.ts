import { pipeAnswer } from '../../core/answer.js';
import { microtask } from '../../core/env.js';
import { failure } from '../../core/errors.js';
import type { Cancel, Sink } from '../../core/sink.js';
import { tracing } from '../../core/tracing.js';
import { ActorSystem, type AnyActor } from '../actor.js';
import { instanceOf, type Cell } from '../cell/cell.js';
import { Mail } from '../mailbox/mailbox.js';
import type { SupervisionDirective } from '../options.js';
import { IncomingCall } from './calls.js';
import { receive, send, type WorkerEvent, type Request, type ToWorker } from './frames.js';
import type { Port } from './port.js';
import { packError } from './packed-error.js';
import { canClone } from './values.js';

let isServing = false;

/** Serves one actor to the proxy at the other end of `port`. */
export function serve(port: Port | undefined, factory: () => AnyActor): void {
  if (!port) throw failure('INVALID', 'Call serveActor in the worker that spawnWorker starts.');
  if (isServing) throw failure('INVALID', 'A worker serves one actor. Call serveActor once.');
  isServing = true;
  const host = new WorkerHost(port, factory);
  receive<ToWorker>(port, (frame) => host.receive(frame));
  send(port, { kind: 'ready' });
}

/** Runs the real actor inside the worker, in a system of its own. */
class WorkerHost {
  readonly #calls = new Map<number, IncomingCall>();
  #cell: Cell | undefined;

  constructor(
    private readonly port: Port,
    private readonly factory: () => AnyActor,
  ) {}

  receive(frame: ToWorker): void {
    if (frame.kind === 'tell')
      return this.#deliver(new Mail(frame.message, frame.args, undefined), frame.carrier);
    const { id } = frame;
    if (frame.kind === 'cancel') return this.#calls.get(id)?.cancel();
    if (frame.kind === 'more') return this.#calls.get(id)?.more();
    const call = new IncomingCall(this.port, id, () => this.#calls.delete(id));
    this.#calls.set(id, call);
    call.start((sink) => this.#answer(frame as Request, sink));
  }

  #answer(request: Request, sink: Sink<unknown>): Cancel | undefined {
    switch (request.kind) {
      case 'start':
        this.#start(request.name, request.askTimeout, sink);
        return undefined;
      case 'ask': {
        const mail = new Mail(request.message, request.args, sink);
        this.#deliver(mail, request.carrier);
        return () => mail.cancel();
      }
      // The proxy keeps the deadline of a stop, since it can end the thread.
      case 'stop':
        return pipeAnswer(this.#cell?.stop(false, request.mayRefuse, Infinity), sink);
      case 'terminate':
        // This first value goes out at once, to show that this thread is not stuck.
        void sink.next(undefined);
        return pipeAnswer(this.#cell?.terminate(), sink);
    }
  }

  #start(name: string, askTimeout: number, starter: Sink<unknown>): void {
    const system = new ActorSystem({ askTimeout });
    system.errors$.subscribe((error) => this.#tell({ kind: 'report', error: packError(error) }));
    system.deadLetters$.subscribe(({ args, error, ...letter }) => {
      const rest = { args: canClone(args) ? args : [], error: packError(error) };
      this.#tell({ kind: 'deadLetter', ...letter, ...rest });
    });
    const strategy = (error: unknown): SupervisionDirective => this.#supervise(error);
    try {
      const actor = this.factory();
      const started = actor['started'].bind(actor);
      // How the start went is the answer to `start`. The other side reports and supervises it.
      actor['started'] = async (): Promise<void> => {
        try {
          await started();
          starter.complete();
        } catch (error) {
          starter.error(error);
        }
      };
      system.spawn(() => actor, { name, supervision: { strategy } });
      this.#cell = instanceOf(actor).cell;
    } catch (error) {
      return starter.error(error);
    }
    this.#cell.status.state$.subscribe({ complete: () => this.#tell({ kind: 'stopped' }) });
  }

  #supervise(error: unknown): SupervisionDirective {
    // The event waits a microtask, so that the asker has the error before a restart can fail it with another.
    microtask(() => this.#tell({ kind: 'supervise', error: packError(error) }));
    return 'resume';
  }

  #deliver(mail: Mail, carrier: string | undefined): void {
    const cell = this.#cell;
    if (!cell) return;
    mail.trace = tracing.tracer?.message(cell.kind, mail.message, carrier);
    cell.mailbox.next(mail);
    // `free` waits a microtask as `supervise` does, so that a restart comes before the next message.
    cell.afterQueuedMail(() => microtask(() => this.#tell({ kind: 'free' })));
  }

  #tell(event: WorkerEvent): void {
    send(this.port, event);
  }
}
