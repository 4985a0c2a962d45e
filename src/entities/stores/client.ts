/* The one way from entities to a store. The loads of one moment share a query and the writes a commit, also across names. */
import { Batcher } from './batcher.js';
import { MessageClient } from './message-client.js';
import { ROW_SIZE } from './message-store.js';
import { atLeast, attempt, escapeText, unescapeText } from './operations.js';
import type { Alarm, EntityKey, EntityStore, EntityWrite, Loaded } from './store.js';

const clients = new WeakMap<EntityStore, StoreClient>();

export class StoreClient {
  readonly loads: Batcher<EntityKey, Loaded>;
  readonly saves: Batcher<EntityWrite, boolean>;
  /** A store of the application's own keeps no messages. */
  readonly messages: MessageClient | undefined;
  readonly #store: EntityStore;
  /** The characters of JSON that entities have committed and the store has not yet confirmed. */
  unsavedSize = 0;
  #users = 0;

  private constructor(store: EntityStore) {
    this.#store = store;
    this.messages = store.messages && new MessageClient(store.messages);
    this.loads = new Batcher(
      (keys) => attempt(async () => atLeast(1, await store.load(keys)), 'chore'),
      ({ id }) => id.length,
    );
    this.saves = new Batcher(
      (writes) => attempt(async () => atLeast(writes.length, await store.save(writes)), 'write'),
      bytesOf,
    );
  }

  /** Each call needs a `release`. */
  static acquire(store: EntityStore): StoreClient {
    const client = clients.get(store) ?? new StoreClient(store);
    clients.set(store, client);
    client.#users++;
    return client;
  }

  async release(): Promise<void> {
    if (--this.#users === 0) await attempt(async () => this.#store.close?.());
  }

  /** Resolves once the commit that is under way, if there is one, has ended. */
  afterCurrentSave(): Promise<void> {
    return new Promise((resolve) => {
      const end = (): undefined => void resolve();
      this.saves.add({ input: end, done: end, failed: end });
    });
  }

  alarms(name: string, until: number, limit: number): Promise<Alarm[]> {
    return attempt(async () => {
      const alarms = await this.#store.alarms(escapeText(name), until, limit);
      return alarms.map(({ id, time }) => ({ id: unescapeText(id), time }));
    }, 'chore');
  }

  async prune(now: number, signal: AbortSignal): Promise<void> {
    await this.#store.prune(now, signal);
  }
}

function bytesOf({ entity, records, messages }: EntityWrite): number {
  const add = (sum: number, { data }: { data: string }): number => sum + Buffer.byteLength(data);
  const bytes = records.reduce(add, entity ? add(0, entity) : 0);
  if (!messages) return bytes;
  const { taken, removed, added } = messages;
  return added.reduce(add, bytes + (taken.length + removed.length + added.length) * ROW_SIZE);
}
