import {
  NOTHING_TO_REVIEW,
  type EntityFinder,
  type Found,
  type IndexEntries,
  type Reindexed,
  type ReviewedPage,
  type Selection,
} from './finder.js';
import { hasState, takeFirst, type EntityWrite, type StoredEntity } from './store.js';

interface Entry {
  readonly schemaVersion: number;
  readonly version: string;
  readonly term: string;
}

/** What the finder needs of the entities in its store. */
interface Entities {
  get(name: string, id: string): StoredEntity | undefined;
  idsOf(name: string): Iterable<string>;
}

/** The indexes of `memoryStore`. */
export function memoryFinder(entities: Entities): {
  readonly finder: EntityFinder;
  written(write: EntityWrite): void;
} {
  /** The ids with a state, in order, for each name that has been asked for. */
  const idsByName = new Map<string, string[]>();
  const idsByTerm = new Map<string, string[]>();
  /** The entries of each entity, by the key of their index. */
  const entries = new Map<string, Map<string, Entry>>();

  const select = ({ name, term }: Selection): string[] => {
    if (term !== undefined) return idsByTerm.get(term) ?? [];
    const hasOne = (id: string): boolean => hasState(entities.get(name, id));
    const ids = idsByName.get(name) ?? [...entities.idsOf(name)].filter(hasOne).sort();
    idsByName.set(name, ids);
    return ids;
  };
  const page = (selection: Selection, after: string | undefined, limit: number): string[] => {
    const ids = select(selection);
    const first = after === undefined ? 0 : countUpTo(ids, after);
    return ids.slice(first, first + limit);
  };

  const setEntry = (name: string, id: string, index: string, entry: Entry | undefined): void => {
    const key = `${name}\n${id}`;
    const own = entries.get(key) ?? new Map<string, Entry>();
    const before = own.get(index)?.term;
    if (entry) own.set(index, entry);
    else own.delete(index);
    if (own.size > 0) entries.set(key, own);
    else entries.delete(key);
    if (before === entry?.term) return;
    if (before) setTerm(before, id, false);
    if (entry?.term) setTerm(entry.term, id, true);
  };
  const setTerm = (term: string, id: string, isMember: boolean): void => {
    const ids = idsByTerm.get(term) ?? [];
    setMember(ids, id, isMember);
    if (ids.length > 0) idsByTerm.set(term, ids);
    else idsByTerm.delete(term);
  };
  const entriesOf = (name: string, id: string): Map<string, Entry> | undefined =>
    entries.get(`${name}\n${id}`);
  const save = (name: string, id: string, version: string, made: IndexEntries): void => {
    const { schemaVersion, terms } = made;
    for (const [index, term] of Object.entries(terms))
      setEntry(name, id, index, { schemaVersion, version, term });
  };

  const finder: EntityFinder = {
    find: async (selection, after, limit): Promise<Found[]> =>
      takeFirst(
        page(selection, after, limit).map((id) => {
          return { id, data: (entities.get(selection.name, id) as StoredEntity).data };
        }),
      ),
    count: async (selection) => select(selection).length,
    async review(name, indexes, cursor, size): Promise<ReviewedPage> {
      if (indexes.length === 0) return NOTHING_TO_REVIEW;
      const seen = page({ name, term: undefined }, cursor, size);
      const isStale = (id: string): boolean => {
        const [own, version] = [entriesOf(name, id), entities.get(name, id)?.version];
        return indexes.some((index) => own?.get(index)?.version !== version);
      };
      return { ids: seen.filter(isStale), hasMended: false, next: seen[size - 1] };
    },
    async reindex(name, remade: readonly Reindexed[]) {
      for (const { id, version, entries: made } of remade)
        if (entities.get(name, id)?.version === version) save(name, id, version, made);
    },
  };

  const written = ({ name, id, entity, entries: made }: EntityWrite): void => {
    const ids = idsByName.get(name);
    if (ids) setMember(ids, id, hasState(entity));
    if (!made && entries.size === 0) return;
    const lowestKept = hasState(entity) ? (made?.schemaVersion ?? 0) : Infinity;
    for (const [index, { schemaVersion }] of entriesOf(name, id) ?? [])
      if (schemaVersion < lowestKept) setEntry(name, id, index, undefined);
    if (made && hasState(entity)) save(name, id, entity.version, made);
  };
  return { finder, written };
}

/** How many of the sorted `ids` are `id` or come before it. */
function countUpTo(ids: readonly string[], id: string): number {
  let [low, high] = [0, ids.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if ((ids[middle] as string) <= id) low = middle + 1;
    else high = middle;
  }
  return low;
}

function setMember(ids: string[], id: string, isMember: boolean): void {
  const end = countUpTo(ids, id);
  if ((ids[end - 1] === id) === isMember) return;
  if (isMember) ids.splice(end, 0, id);
  else ids.splice(end - 1, 1);
}
