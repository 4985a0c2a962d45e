import { failure } from '../core/errors.js';
import { checkPeriod } from '../core/options.js';
import type { Backplane, BackplaneLink, BackplaneNode } from '../server/backplane.js';
import { Decoder } from './decoder.js';
import { Dialer } from './dialer.js';
import { settingsOf, type RedisBackplaneOptions, type Settings } from './options.js';
import { OwnPeers } from './presence/own-peers.js';
import { RemotePeers } from './presence/remote-peers.js';
import { Reader } from './reader.js';
import { Keys } from './keys.js';
import { Store } from './store.js';
import { within } from './within.js';
import { Writer } from './writer.js';

/**
 * Joins every `StatusWs` that is given the same Redis and prefix into one channel. It connects at
 * `listen`, which fails with `UNAVAILABLE` if Redis is down then.
 */
export function redisBackplane(options: RedisBackplaneOptions): Backplane {
  const settings = settingsOf(options);
  const lease = Math.ceil(checkPeriod('presenceTimeout', options.presenceTimeout ?? 10_000));
  return { kind: 'redis', open: (node) => open(node, settings, lease) };
}

async function open(
  node: BackplaneNode,
  settings: Settings,
  lease: number,
): Promise<BackplaneLink> {
  const dialer = new Dialer(settings, node.report);
  const keys = new Keys(settings.hashTag);
  const decoder = new Decoder(node, keys.self);
  const ownPeers = new OwnPeers(lease, node.report);
  const remotePeers = new RemotePeers(node, decoder, lease, () => ownPeers.resend());
  const reader = new Reader(node, decoder, remotePeers);
  const writer = new Writer(settings, node.report);
  try {
    // A blocking read holds its connection, so writes have another.
    await dialer.start((connection, working) => reader.run(new Store(connection, keys), working));
    await dialer.start((connection, working) => {
      const store = new Store(connection, keys);
      ownPeers.attach(store);
      return writer.run(store, working);
    });
  } catch (error) {
    dialer.close();
    throw error;
  }

  const flushed = (): Promise<void> => writer.settled().then(() => reader.passed(writer.position));
  return {
    publish: (publication) => writer.publish(publication),
    presenceChanged: (change) => ownPeers.change(change),
    isUp: true,
    unflushed: 0,
    changeAccess: () =>
      Promise.reject(failure('UNAVAILABLE', 'Redis carries no change of access.')),
    flushed,
    async close(timeout) {
      await within(timeout, Promise.all([flushed(), ownPeers.leave()]));
      dialer.close();
      reader.close();
      writer.abandon();
    },
  };
}
