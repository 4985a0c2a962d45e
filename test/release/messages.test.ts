import type { EntityStore } from 'actorwire/entities';
import { describe, expect, it, onTestFinished } from 'vitest';
import { openPads, PAD } from '../entities/messages/support.js';
import { upTo } from '../entities/support.js';
import { findRedis, startRedis } from '../support/redis.js';
import { describeWithRelease, today, type Version } from '../support/release.js';
import { onEachDatabase } from './databases.js';

function openOldPads(release: Version, store: EntityStore, url: string) {
  class Old extends release.Entity<Old, string[]> {
    note(text: string) {
      this.setState([...this.state, text]);
      return this.state;
    }
  }
  const system = new release.ActorSystem();
  const errors: unknown[] = [];
  system.errors$.subscribe((error) => errors.push(error));
  onTestFinished(() => system.shutdown());
  const placement = release.redisPlacement({ url });
  const pads = release.spawnEntities(system, 'pad', () => new Old(), { ...PAD, store, placement });
  return { pads, errors };
}

describeWithRelease(
  'saved messages beside the release',
  (release) => {
    describe.skipIf(!findRedis('Saved messages beside a released node'))('as an owner', () => {
      onEachDatabase((newDatabase) => {
        it('wait while it has the entity, and then take effect once and in order', async () => {
          const [storeOf, { url }] = [await newDatabase(), await startRedis()];
          const open = () =>
            openPads({
              store: storeOf(today),
              placement: today.redisPlacement({ url }),
              rebalance: true,
            });
          const before = open();
          await before.pads.get('r').ask('remind', 'key', Date.now() + 60_000, 'timer');
          await before.pads.close();

          const old = openOldPads(release, storeOf(release), url);
          await old.pads.get('r').ask('note', 'old');
          const node = open();
          const texts = upTo(5).map(String);
          await node.pads.get('a').ask('send', 'r', ...texts);
          // The answer comes after the wake-up, which took the same way to the owner.
          expect(await node.pads.get('r').ask('note', 'asked')).toEqual(['old', 'asked']);
          await expect(node.pads.delete('r')).rejects.toThrow('no message "deleteState"');
          const waiting = await node.pads.waiting('r', 10);
          expect(waiting.map(({ attempts }) => attempts)).toEqual([0, 0, 0, 0, 0, 0]);

          await old.pads.close();
          expect(await node.notesOf('r')).toEqual(['old', 'asked', ...texts]);
          expect(Object.keys(await node.pads.get('r').ask('reminders'))).toEqual(['key']);
          expect(await node.pads.waiting('r', 10)).toHaveLength(1);
          expect([node.attempts.length, old.errors, node.errors]).toEqual([5, [], []]);
        });
      });
    });
  },
  'a87b103',
);
