import { checkPeriod } from '../core/options.js';
import type { AccessChange, Backplane, BackplaneLink, BackplaneNode } from '../server/backplane.js';
import type { Publication } from '../server/feed/entry.js';
import type { PresenceChange } from '../server/presence.js';
import { AccessReceiver } from './access/receiver.js';
import { AccessRequests } from './access/requests.js';
import { within } from './connection.js';
import { Decoder } from './decoder.js';
import { Dialer } from './dialer.js';
import { settingsOf, type RedisBackplaneOptions, type Settings } from './options.js';
import { OwnPeers } from './presence/own-peers.js';
import { RemotePeers } from './presence/remote-peers.js';
import { Reader } from './reader.js';
import { markClosed } from './scripts/nodes.js';
import { channelKeys, Store, type Keys } from './store.js';
import { Writer } from './writer.js';

/**
 * Joins every `StatusWs` that is given the same Redis and prefix into one channel. It connects at
 * `listen`, which fails with `UNAVAILABLE` if Redis is down then.
 */
export function redisBackplane(options: RedisBackplaneOptions): Backplane {
  const settings = settingsOf(options);
  const lease = Math.ceil(checkPeriod('presenceTimeout', options.presenceTimeout ?? 10_000));
  return { kind: 'redis', open: (node) => new RedisLink(node, settings, lease).open() };
}

/** One node's two connections to Redis. A blocking read holds one, so all writes use the other. */
class RedisLink implements BackplaneLink {
  readonly #keys: Keys;
  readonly #dialer: Dialer;
  readonly #reader: Reader;
  readonly #writer: Writer;
  readonly #ownPeers: OwnPeers;
  readonly #access: AccessReceiver;
  readonly #accessRequests: AccessRequests;
  #writeStore: Store | undefined;

  constructor(
    node: BackplaneNode,
    settings: Settings,
    private readonly lease: number,
  ) {
    const { self } = (this.#keys = channelKeys(settings.hashTag));
    const decoder = new Decoder(node, self);
    this.#dialer = new Dialer(settings, node.report);
    this.#ownPeers = new OwnPeers(lease, node.report);
    this.#access = new AccessReceiver(node, decoder, self, settings.timeout);
    this.#accessRequests = new AccessRequests(settings, lease);
    this.#reader = new Reader(node, decoder, {
      peers: new RemotePeers(node, decoder, lease, () => this.#ownPeers.resend()),
      access: this.#access,
      accessRequests: this.#accessRequests,
    });
    this.#writer = new Writer(settings, node.report, this.#reader);
  }

  async open(): Promise<BackplaneLink> {
    try {
      await this.#dialer.start((connection, working) =>
        this.#reader.run(new Store(connection, this.#keys), working),
      );
      await this.#dialer.start((connection, working) => {
        const store = (this.#writeStore = new Store(connection, this.#keys));
        for (const user of [this.#ownPeers, this.#access, this.#accessRequests]) user.attach(store);
        return this.#writer.run(store, working);
      });
      return this;
    } catch (error) {
      this.#dialer.close();
      throw error;
    }
  }

  get isUp(): boolean {
    return this.#dialer.isUp;
  }

  get unflushed(): number {
    return this.#writer.unread;
  }

  publish(publication: Publication): void {
    this.#writer.publish(publication);
  }

  presenceChanged(change: PresenceChange): void {
    this.#ownPeers.change(change);
  }

  changeAccess(change: AccessChange): Promise<void> {
    return this.#accessRequests.send(change);
  }

  async flushed(): Promise<void> {
    await this.#writer.settled();
    await this.#reader.passed(this.#writer.position);
  }

  async close(timeout: number): Promise<void> {
    await within(
      timeout,
      Promise.all([this.flushed().then(() => this.#leave()), this.#ownPeers.leave()]),
    );
    this.#accessRequests.close();
    this.#dialer.close();
    this.#reader.close();
    this.#writer.abandon();
  }

  /** If Redis cannot be told, the other nodes take this one for silent, which is safe. */
  async #leave(): Promise<void> {
    if (this.#writeStore) await markClosed(this.#writeStore, this.lease).catch(() => {});
  }
}
