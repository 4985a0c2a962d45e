import { memoryFinder } from './memory-finder.js';
import {
  loadFirst,
  type EntityKey,
  type EntityStore,
  type EntityWrite,
  type OnceRecord,
  type StoredEntity,
} from './store.js';

/** Keeps entities for as long as the process lives. It is the default store. */
export function memoryStore(): EntityStore {
  const entities = new Map<string, StoredEntity>();
  const records = new Map<string, OnceRecord[]>();
  /** The time of each alarm, by name and then by id. */
  const alarms = new Map<string, Map<string, number>>();

  const { finder, written } = memoryFinder({
    get: (name, id) => entities.get(keyOf({ name, id })),
    *idsOf(name) {
      const prefix = keyOf({ name, id: '' });
      for (const key of entities.keys()) if (key.startsWith(prefix)) yield key.slice(prefix.length);
    },
  });

  const write = (change: EntityWrite): boolean => {
    const { name, id, entity } = change;
    const key = keyOf(change);
    if (entities.get(key)?.version !== change.expected) return false;
    if (entity) entities.set(key, entity);
    else entities.delete(key);
    if (entity?.alarm === undefined) alarms.get(name)?.delete(id);
    else alarms.set(name, (alarms.get(name) ?? new Map()).set(id, entity.alarm));
    const kept = records.get(key) ?? [];
    for (const record of change.records) kept.push(record);
    if (kept.length > 0) records.set(key, kept);
    written(change);
    return true;
  };

  return {
    finder,
    load: async (keys) =>
      loadFirst(keys.map(keyOf), (key) => ({
        entity: entities.get(key),
        records: [...(records.get(key) ?? [])],
      })),
    save: async (writes) => writes.map(write),
    alarms: async (name, until, limit) =>
      Array.from(alarms.get(name) ?? [], ([id, time]) => ({ id, time }))
        .filter(({ time }) => time <= until)
        .sort((a, b) => a.time - b.time)
        .slice(0, limit),
    async prune(now, signal) {
      if (signal?.aborted) return;
      for (const [key, all] of records) {
        const left = all.filter(({ expiresAt }) => expiresAt > now);
        if (left.length > 0) records.set(key, left);
        else records.delete(key);
      }
      for (const [key, { expiresAt = Infinity }] of entities) {
        if (expiresAt <= now) entities.delete(key);
      }
    },
  };
}

// Neither part holds a control character, so a line break keeps them apart.
function keyOf({ name, id }: EntityKey): string {
  return `${name}\n${id}`;
}
