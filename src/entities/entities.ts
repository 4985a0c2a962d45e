import { Actor, type ActorSystem } from '../actor/actor.js';
import { instanceOf, type Backlog } from '../actor/cell/cell.js';
import { checkCount, checkOption } from '../core/options.js';
import { EntityCall } from './call.js';
import { Catalog, type EntityQuery } from './catalog.js';
import { ClusterRouter } from './cluster/cluster-router.js';
import { EntityRef, type EntityState, type Outbox } from './entity-ref.js';
import type { AnyEntity } from './entity.js';
import { closed, unavailable } from './errors.js';
import { Host, singleNode, type Router } from './host.js';
import type { IndexValue } from './indexes.js';
import type { Courier } from './messages/courier.js';
import type { ParkedMessage, WaitingMessage } from './messages/waiting.js';
import { settingsOf, type EntityOptions, type Settings } from './options.js';
import { Tells } from './tells.js';

/**
 * Serves the entities of one name. Each starts on its first message and stops when it is idle.
 * @param name - Keeps them apart from other entities in the store, so it must stay the same.
 * @param factory - Runs each time that an entity starts or restarts.
 */
export function spawnEntities<
  A extends AnyEntity,
  Indexes extends Record<string, IndexValue> = Record<string, IndexValue>,
>(
  system: ActorSystem,
  name: string,
  factory: () => A,
  options: NoInfer<EntityOptions<EntityState<A>>> &
    Pick<EntityOptions<NoInfer<EntityState<A>>, Indexes>, 'indexes'>,
): Entities<A, Indexes> {
  checkOption('factory', factory, typeof factory === 'function', 'a function');
  return new Entities(system, factory, settingsOf(system, name, options as EntityOptions<unknown>));
}

/** All the entities of one name. They keep the process alive until they or their system are closed. */
export class Entities<A, Indexes = Record<string, IndexValue>> {
  readonly #host: Host;
  readonly #outbox: Outbox;
  readonly #catalog: Catalog;
  readonly #backlog: Backlog;
  #closing: Promise<void> | undefined;

  /** @internal */
  constructor(system: ActorSystem, factory: () => AnyEntity, settings: Settings) {
    const parent = new EntityParent(
      () => this.#stop(),
      () => this.#host.router.terminate(),
    );
    system.spawn(() => parent, { name: settings.name });
    const { cell } = instanceOf(parent);
    const host = (this.#host = new Host(settings, system, cell, factory, createRouter));
    this.#catalog = new Catalog(host);
    const tells = new Tells(settings.name, cell);
    const send = (call: EntityCall): void =>
      this.#closing ? call.fail(closed(settings.name)) : host.router.send(call);
    this.#outbox = {
      postbox: host,
      report: cell.runtime.errors.report,
      send,
      tell: (id, message, args, key) => send(tells.create(id, message, args, key)),
    };
    this.#backlog = {
      whenPlaced: () => host.router.whenPlaced(),
      async settle() {
        const told = tells.whenHandled();
        await told;
        return (await host.settle()) || told !== undefined;
      },
    };
    cell.runtime.backlogs.add(this.#backlog);
  }

  /** The address of the entity with this id, which may be any text. It starts and stores nothing. */
  get(id: string): EntityRef<A> {
    checkOption('id', id, typeof id === 'string', 'a string');
    return new EntityRef(this.#outbox, id);
  }

  /** The saved entities, in the order of their ids. It starts none. */
  list(query?: EntityQuery<Indexes>): Promise<{ id: string; state: EntityState<A> }[]> {
    return this.#catalog.list(query) as Promise<{ id: string; state: EntityState<A> }[]>;
  }

  /** How many entities are saved. It starts none. */
  count(query?: Pick<EntityQuery<Indexes>, 'where'>): Promise<number> {
    return this.#catalog.count(query);
  }

  /** Does what `deleteState` does, after the calls that are queued. It works on a state that cannot be read. */
  delete(id: string): Promise<void> {
    return new Promise((complete, error) => {
      checkOption('id', id, typeof id === 'string', 'a string');
      const sink = { next: (): void => {}, error, complete };
      this.#outbox.send(new EntityCall(id, 'delete', 'deleteState', [], undefined, sink));
    });
  }

  /**
   * The saved messages and timers to these entities that are no longer tried, by `messageId`.
   * @param page - `after` is the last `messageId` of the page before. `limit` is 1000 by default.
   */
  async parked(
    page: { readonly after?: string | undefined; readonly limit?: number | undefined } = {},
  ): Promise<ParkedMessage[]> {
    const { after = '', limit = 1000 } = page;
    checkOption('after', after, typeof after === 'string', 'a messageId');
    const most = Math.min(checkCount('limit', limit), Number.MAX_SAFE_INTEGER);
    return (await this.#courier()?.parked(after, most)) ?? [];
  }

  /** Gives a parked message its attempts anew. Resolves to false if no such message is parked. */
  retry(messageId: string): Promise<boolean> {
    return this.#unpark('retry', messageId);
  }

  /** Deletes a parked message, so that those behind it go on. Resolves to false if no such message is parked. */
  discard(messageId: string): Promise<boolean> {
    return this.#unpark('discard', messageId);
  }

  /** @internal The inspector reads this. */
  get host(): Host {
    return this.#host;
  }

  /** @internal One entity's saved messages and timers, for the inspector. */
  async waiting(id: string, limit: number): Promise<WaitingMessage[]> {
    return (await this.#courier()?.waiting(id, limit)) ?? [];
  }

  /** Handles and saves what is queued, and stops the entities. `system.shutdown` does this too. */
  async close(): Promise<void> {
    void this.#stop();
    await this.#host.parent.addr.stop();
  }

  /** Calls `close`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  #courier(): Courier | undefined {
    if (this.#closing) throw closed(this.#host.settings.name);
    return this.#host.courier;
  }

  async #unpark(how: 'retry' | 'discard', messageId: string): Promise<boolean> {
    checkOption('messageId', messageId, typeof messageId === 'string', 'a string');
    return (await this.#courier()?.unpark(how, messageId)) ?? false;
  }

  #stop(): Promise<void> {
    const { alarms, courier, parent, router, store } = this.#host;
    parent.runtime.backlogs.delete(this.#backlog);
    this.#catalog.close();
    const stop = async (): Promise<void> => {
      await Promise.all([alarms.close(), courier?.stop(), router.close()]);
      await courier?.close();
      await store.release().catch((cause: unknown) => this.#host.storeFailed(unavailable(cause)));
    };
    // In a microtask, so that a watcher that reacts to its end finds the entities closed.
    return (this.#closing ??= Promise.resolve().then(stop));
  }
}

function createRouter(host: Host): Router {
  const { placement } = host.settings;
  return placement ? new ClusterRouter(host, placement) : singleNode(host);
}

/** The parent of the running entities. Through it they appear in `inspect` and hear of a shutdown. */
class EntityParent extends Actor<EntityParent> {
  constructor(
    private readonly stopEntities: () => Promise<void>,
    private readonly giveUp: () => void,
  ) {
    super();
  }

  protected override stopping(): Promise<void> {
    return this.stopEntities();
  }

  /** A stop that runs out of time skips `stopping`, or does not wait for it. */
  protected override stopped(): void {
    void this.stopEntities();
    this.giveUp();
  }
}
