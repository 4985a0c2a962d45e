import { within } from '../core/clock.js';
import type { Cancel } from '../core/sink.js';
import type { AccessChange, BackplaneLink, BackplaneNode } from '../server/backplane.js';
import type { Publication } from '../server/feed/entry.js';
import type { PresenceChange } from '../server/presence.js';
import { AccessReceiver } from './access/receiver.js';
import { AccessRequests } from './access/requests.js';
import type { ChannelDriver, ChannelStore } from './driver.js';
import { Forwarder } from './forwarder.js';
import { Decoder } from './log/decoder.js';
import type { Position } from './log/lineage.js';
import { LogReader } from './log/reader.js';
import type { QueueLimits } from './log/write-queue.js';
import { LogWriter } from './log/writer.js';
import { Membership } from './membership.js';
import { OwnPeers } from './presence/own-peers.js';
import { RemotePeers } from './presence/remote-peers.js';

export interface LinkSettings extends QueueLimits {
  /** How long a change of access, or a forwarded POST, may take. */
  readonly timeout: number;
  /** How long this node's peers stay present after it was last heard from. */
  readonly lease: number;
}

/** One node's part in a shared channel. A blocking read holds one connection, so writes use another. */
export class ClusterLink implements BackplaneLink {
  readonly forwarding: Forwarder;
  readonly #driver: ChannelDriver;
  readonly #membership: Membership;
  readonly #reader: LogReader;
  readonly #writer: LogWriter;
  readonly #ownPeers: OwnPeers;
  readonly #access: AccessReceiver;
  readonly #accessRequests: AccessRequests;
  readonly #deliverPost: BackplaneNode['deliverPost'];
  #writeStore: ChannelStore | undefined;

  constructor(node: BackplaneNode, driver: ChannelDriver, settings: LinkSettings) {
    const decoder = new Decoder(node, driver.self);
    const membership = (this.#membership = new Membership(driver.self, settings.lease));
    this.#driver = driver;
    this.forwarding = new Forwarder(driver.self, settings.timeout);
    this.#deliverPost = node.deliverPost;
    this.#ownPeers = new OwnPeers(membership.term, node.report);
    this.#access = new AccessReceiver(node, decoder, driver.self, settings.timeout);
    this.#accessRequests = new AccessRequests(driver, membership, settings.timeout);
    this.#reader = new LogReader(node, decoder, {
      membership,
      peers: new RemotePeers(node, decoder, membership, () => this.#ownPeers.resend()),
      access: this.#access,
      accessRequests: this.#accessRequests,
    });
    this.#writer = new LogWriter(settings, node.report, this.#reader);
  }

  async open(): Promise<BackplaneLink> {
    try {
      await this.#driver.start((store, working) => this.#reader.run(store, working));
      await this.#driver.start((store, working) => {
        this.#writeStore = store;
        for (const user of [this.#ownPeers, this.#access, this.#accessRequests, this.forwarding]) {
          user.attach(store);
        }
        return this.#writer.run(store, working);
      });
      const deliver = this.#deliverPost;
      if (deliver) {
        await this.#driver.start((store, working) => this.forwarding.run(store, working, deliver));
      }
      return this;
    } catch (error) {
      this.#driver.close();
      throw error;
    }
  }

  get isUp(): boolean {
    return this.#driver.isUp;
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

  whenRead(position: Position, resolve: () => void): Cancel | undefined {
    return this.#reader.whenRead(position, resolve);
  }

  async close(timeout: number): Promise<void> {
    await within(
      timeout,
      Promise.all([this.flushed().then(() => this.#leave()), this.#ownPeers.leave()]),
    );
    this.#accessRequests.close();
    this.forwarding.close();
    this.#driver.close();
    this.#reader.close();
    this.#writer.abandon();
  }

  /** If Redis cannot be told, the other nodes take this one for silent, which is safe. */
  async #leave(): Promise<void> {
    await this.#writeStore?.markClosed(this.#membership.term).catch(() => {});
  }
}
