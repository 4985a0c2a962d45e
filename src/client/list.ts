import type { Observable } from 'rxjs';
import type { RowContract } from '../channel/contract.js';
import { failure, type Report } from '../core/errors.js';
import { Guarded } from '../core/guarded.js';

type Rows = readonly unknown[];

/** Reads the versions of one list. A row that has not changed stays the same object, so React skips it. */
export class ListReader {
  #byText = new Map<string, unknown>();

  constructor(private readonly row: RowContract) {}

  /** Throws `INVALID` if any row does not fit, since a list is shown whole or not at all. */
  read(data: unknown): Rows {
    if (!Array.isArray(data)) throw failure('INVALID', 'A list must be an array.');
    const known = this.#byText;
    const byText = new Map<string, unknown>();
    const rows = data.map((item) => {
      const text = JSON.stringify(item);
      const row = known.get(text) ?? this.row.codec.decode(item, false);
      byText.set(text, row);
      return row;
    });
    this.#byText = byText;
    return rows;
  }
}

// Each row of a table may watch its own key, so they share one index of each version.
const indexes = new WeakMap<Rows, Map<string, unknown>>();

/** The row with this key in a list, which is `undefined` until it has loaded. */
export function findRow(list: unknown, { keyOf }: RowContract, key: string): unknown {
  const rows = list as Rows | undefined;
  if (!rows) return undefined;
  const index = indexes.get(rows) ?? new Map(rows.map((row) => [keyOf(row), row]));
  indexes.set(rows, index);
  return index.get(key);
}

/** The row with this key, or `undefined`, now and whenever it changes. */
export function latestRow(
  lists: Observable<unknown>,
  contract: RowContract,
  key: string,
  report: Report,
): Observable<unknown> {
  return new Guarded((subscriber) => {
    let last: { readonly row: unknown } | undefined;
    return lists.subscribe({
      next: (rows) => {
        const row = findRow(rows, contract, key);
        if (!last || row !== last.row) subscriber.next((last = { row }).row);
      },
      error: (error: unknown) => subscriber.error(error),
      complete: () => subscriber.complete(),
    });
  }, report);
}
