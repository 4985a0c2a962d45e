import { Subject } from 'rxjs';
import { failure, logError, type ActorwireError } from '../core/errors.js';
import { ErrorStream } from '../core/error-stream.js';
import { quote } from '../core/text.js';
import type { Addr } from './addr.js';
import { Broker, type ActorEvent } from './broker.js';
import type { Cell } from './cell.js';
import { Chore, type Mail } from './mail.js';
import { Registry } from './registry.js';
import type { SpawnOptions } from './spawn-options.js';
import type { ActorSystem } from './system.js';

/** A message that was never handled. */
export interface DeadLetter {
  /** The name of the actor that it was sent to. */
  readonly actor: string;
  /** The name of the message. */
  readonly message: string;
  /** The arguments that it was sent with. */
  readonly args: readonly unknown[];
  /** Why: `CLOSED` or `TIMEOUT`. */
  readonly error: ActorwireError;
}

/** What the actors of one system share. */
export class Runtime {
  readonly roots = new Set<Cell>();
  readonly registry = new Registry();
  readonly errors = new ErrorStream();
  readonly deadLetters = new Subject<DeadLetter>();
  readonly #brokers = new WeakMap<object, unknown>();
  readonly #loggedDeadLetter = new WeakSet<Cell>();
  acceptsActors = true;

  constructor(
    readonly system: ActorSystem,
    readonly askTimeout: number,
  ) {}

  spawn<A>(key: SpawnOptions<A>['key'] | (new () => A), build: () => Cell): Addr<A> {
    if (!this.acceptsActors) throw failure('CLOSED', 'The actor system was shut down.');
    return this.registry.register(key, build).addr as Addr<A>;
  }

  broker<T>(event: ActorEvent<T>): Broker<T> {
    if (!this.#brokers.has(event)) this.#brokers.set(event, new Broker<T>());
    return this.#brokers.get(event) as Broker<T>;
  }

  deadLetter(cell: Cell, mail: Mail, error: ActorwireError): void {
    const askerWasTold = mail.fail(error);
    if (mail instanceof Chore) return;
    const { message, args } = mail;
    this.announce(cell, { actor: cell.name, message, args, error }, askerWasTold);
  }

  announce(cell: Cell, letter: DeadLetter, askerWasTold: boolean): void {
    if (this.deadLetters.observed) {
      this.deadLetters.next(letter);
    } else if (!askerWasTold && !this.#loggedDeadLetter.has(cell)) {
      this.#loggedDeadLetter.add(cell);
      logError(
        `${letter.error.message} ${quote(letter.message)} was lost; deadLetters$ lists all such mail.`,
      );
    }
  }

  /** Every actor, parents before their children. */
  *cells(from: Iterable<Cell> = this.roots): Generator<Cell> {
    for (const cell of from) {
      yield cell;
      if (cell.children) yield* this.cells(cell.children);
    }
  }
}
