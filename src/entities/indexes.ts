import { createHash } from 'node:crypto';
import { kindOf } from '../core/answer.js';
import { failure } from '../core/errors.js';
import { checkOption } from '../core/options.js';
import { quote, reasonOf } from '../core/text.js';
import type { EncodedState } from './state-codec.js';
import type { IndexEntries } from './stores/finder.js';

/** What an index may give for a state. `undefined` and `null` leave the entity out of it. */
export type IndexValue = string | number | boolean | null | undefined;

/** A value that one index must give. */
export interface Condition {
  readonly term: string;
  holds(state: unknown): boolean;
}

interface Index {
  readonly name: string;
  readonly key: string;
  readonly valueOf: (state: unknown) => unknown;
}

/** The indexes of one kind of entity, and the keys and terms by which a store knows them. */
export class Indexes {
  readonly keys: readonly string[];
  readonly #all: readonly Index[];

  constructor(
    private readonly name: string,
    private readonly schemaVersion: number,
    functions: unknown = {},
  ) {
    checkOption('indexes', functions, isRecord(functions), 'an object of functions');
    this.#all = Object.entries(functions as object).flatMap(([index, valueOf]) => {
      if (valueOf === undefined) return [];
      checkOption(`indexes.${index}`, valueOf, typeof valueOf === 'function', 'a function');
      return { name: index, key: digest([name, schemaVersion, index]), valueOf };
    });
    this.keys = this.#all.map(({ key }) => key);
  }

  get names(): string[] {
    return this.#all.map(({ name }) => name);
  }

  /** Throws `INVALID` if an index throws for this state, or gives a value that it cannot hold. */
  check(state: EncodedState): void {
    for (const index of this.#all) this.#valueIn(index, state.value);
  }

  /** Throws as `check` does. */
  entriesOf({ value: state }: EncodedState): IndexEntries {
    const terms: Record<string, string> = {};
    for (const index of this.#all) terms[index.key] = termOf(index, this.#valueIn(index, state));
    return { schemaVersion: this.schemaVersion, terms };
  }

  /** The entries for a write that leaves this state, or none. */
  entriesToSave(state: EncodedState | undefined): IndexEntries | undefined {
    if (this.#all.length === 0) return undefined;
    try {
      return state ? this.entriesOf(state) : { schemaVersion: this.schemaVersion, terms: {} };
    } catch {
      // Only a state that was saved before the index existed is unchecked, and a review reports it.
      return undefined;
    }
  }

  /** Throws `INVALID` if `where` names no index of these, or has a value that no index can give. */
  conditionsOf(where: unknown = {}): Condition[] {
    checkOption('where', where, isRecord(where), 'an object');
    return Object.entries(where as object).flatMap(([name, value]: [string, unknown]) => {
      const index = this.#all.find((each) => each.name === name);
      if (!index) {
        const problem = `The entities of ${quote(this.name)} have no index ${quote(name)}.`;
        throw failure('INVALID', `${problem} Add it to their indexes.`);
      }
      if (value === undefined) return [];
      checkOption(`where.${name}`, value, isValue(value), 'text, a number or a boolean');
      const holds = (state: unknown): boolean => isSame(this.#valueIn(index, state), value);
      return { term: termOf(index, value as IndexValue), holds };
    });
  }

  #valueIn({ name, valueOf }: Index, state: unknown): IndexValue {
    const what = (): string => `The index ${quote(name)} of ${quote(this.name)}`;
    let value;
    try {
      value = valueOf(state);
    } catch (cause) {
      throw failure('INVALID', `${what()} failed: ${reasonOf(cause)}`, cause);
    }
    if (value === undefined || value === null || isValue(value)) return value;
    if (kindOf(value) === 'promise') Promise.resolve(value).catch(() => {});
    const advice = 'must give text, a number, a boolean or undefined';
    throw failure('INVALID', `${what()} ${advice}, but gave ${quote(reasonOf(value))}.`);
  }
}

function termOf({ key }: Index, value: IndexValue): string {
  return value === undefined || value === null ? '' : digest([key, typeof value, String(value)]);
}

/** 22 characters hold 132 bits, so no one can find two texts with the same digest. */
function digest(parts: readonly unknown[]): string {
  return createHash('sha256').update(JSON.stringify(parts)).digest('base64url').slice(0, 22);
}

function isValue(value: unknown): value is string | number | boolean {
  return typeof value === 'string' || typeof value === 'number' || typeof value === 'boolean';
}

function isSame(a: unknown, b: unknown): boolean {
  return a === b || Object.is(a, b);
}

function isRecord(value: unknown): boolean {
  return Object.prototype.toString.call(value) === '[object Object]';
}
