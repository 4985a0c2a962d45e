import { failure } from '../core/errors.js';
import { quote } from '../core/text.js';
import type { Cell } from './cell.js';

/** A typed name under which an actor or a pool can be found. Keys are compared by identity. */
export interface ActorKey<A> {
  /** For error messages. */
  readonly name: string;
  /** Only carries the type; it is never set. */
  readonly '~actor'?: (actor: A) => A;
}

/** Makes a key to pass to `spawn` and `lookup`. */
export function defineKey<A>(name: string): ActorKey<A> {
  return { name };
}

/** Addresses by key or by class. An actor counts as gone from the moment that it takes no mail. */
export class Registry {
  readonly #cells = new WeakMap<object, Cell>();

  find(key: object): Cell | undefined {
    const cell = this.#cells.get(key);
    return cell?.mailbox.refusal ? undefined : cell;
  }

  /** Checks the key before `spawn` runs, so that a refusal leaves nothing running. */
  register(key: { readonly name: string } | undefined, spawn: () => Cell): Cell {
    if (key && this.find(key)) {
      throw failure('INVALID', `The key ${quote(key.name)} is taken. Stop its actor first.`);
    }
    const cell = spawn();
    if (key) this.#cells.set(key, cell);
    return cell;
  }
}
