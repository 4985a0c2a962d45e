import { failure } from '../../core/errors.js';
import { ErrorStream } from '../../core/error-stream.js';
import { quote } from '../../core/text.js';
import type { Addr } from '../addr.js';
import type { Backlog, Cell, CellRuntime } from '../cell/cell.js';
import { DeadLetters } from '../mailbox/dead-letters.js';
import { Broker, type ActorEvent } from './broker.js';

/** What an actor is registered under: an `ActorKey`, or the class of a singleton. */
interface RegistryKey {
  readonly name: string;
}

/** What the actors of one system share: the registry, the brokers, errors and dead letters. */
export class Runtime implements CellRuntime {
  readonly roots = new Set<Cell>();
  readonly backlogs = new Set<Backlog>();
  readonly errors = new ErrorStream();
  readonly deadLetters = new DeadLetters();
  readonly #registry = new WeakMap<RegistryKey, Cell>();
  readonly #brokers = new WeakMap<object, unknown>();
  acceptsActors = true;

  constructor(
    readonly askTimeout: number,
    readonly createContext: CellRuntime['createContext'],
  ) {}

  /** The checks come before `build` runs, so that a refusal leaves nothing running. */
  spawn<A>(key: RegistryKey | undefined, build: () => Cell): Addr<A> {
    if (!this.acceptsActors) throw failure('CLOSED', 'The actor system was shut down.');
    if (key && this.lookup(key)) {
      throw failure('INVALID', `The key ${quote(key.name)} is taken. Stop its actor first.`);
    }
    const cell = build();
    if (key) this.#registry.set(key, cell);
    return cell.addr as Addr<A>;
  }

  /** An actor counts as gone from the moment that it takes no more mail. */
  lookup<A>(key: RegistryKey): Addr<A> | undefined {
    const cell = this.#registry.get(key);
    return cell?.mailbox.refusal ? undefined : (cell?.addr as Addr<A> | undefined);
  }

  broker<T>(event: ActorEvent<T>): Broker<T> {
    if (!this.#brokers.has(event)) this.#brokers.set(event, new Broker<T>());
    return this.#brokers.get(event) as Broker<T>;
  }
}
