import { memoryFinder } from './memory-finder.js';
import { memoryMessages, type MemoryMessages } from './memory-messages.js';
import { escapeText } from './operations.js';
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
  return storeWith(memoryMessages(), (key) => key);
}

/** The messages of each system's entities that were given no store, and how many such entities it had. */
const systems = new WeakMap<object, { readonly messages: MemoryMessages; count: number }>();

/**
 * @internal A store whose states are its own, and whose messages are those of all `system`. Names may
 * repeat there, so its entities receive their messages under `address`.
 */
export function defaultStore(
  system: object,
  name: string,
): { store: EntityStore; address: string } {
  const shared = systems.get(system) ?? { messages: memoryMessages(), count: 0 };
  systems.set(system, shared);
  const address = `${name}#${++shared.count}`;
  const asReceiver = ({ id }: EntityKey): EntityKey => ({ name: escapeText(address), id });
  return { store: storeWith(shared.messages, asReceiver), address };
}

function storeWith(
  messages: MemoryMessages,
  asReceiver: (key: EntityKey) => EntityKey,
): EntityStore {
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
    if (change.messages && !messages.change(asReceiver(change), change.messages)) return false;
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
    messages,
    load: async (keys) =>
      loadFirst(keys, (key) => {
        const [text, timers] = [keyOf(key), messages.timersOf(asReceiver(key))];
        const loaded = { entity: entities.get(text), records: [...(records.get(text) ?? [])] };
        return timers?.length ? { ...loaded, timers } : loaded;
      }),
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
