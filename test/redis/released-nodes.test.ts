import { describe, expect, it } from 'vitest';
import {
  backoff,
  closing,
  eventsOf,
  joinEvents,
  joinStates,
  statesOf,
} from '../release/support.js';
import { codes, numbers, record, until, upTo } from '../support/channel.js';
import { findRedis, startRedis } from '../support/redis.js';
import { describeWithRelease } from '../support/release.js';
import { openLink } from './link.js';
import { breakable, eventually, KEY, watch } from './support.js';

const hasRedis = findRedis('Streams beside released nodes');
const history = { maxMessages: 5, maxAge: Infinity };
/** A payload that fits both contracts, so that only the layout can keep it from a client. */
const payload = (n: number, name = 'x') => JSON.stringify({ name, n });
const state = (key: string, n?: number) => ({
  stream: 's',
  topic: 'hall',
  key,
  json: n?.toString(),
});

describeWithRelease('a released node beside streams', (release) => {
  const optionsOf = ({ url }: { url: string }) => ({
    port: 0,
    closeTimeout: 500,
    backplane: release.redisBackplane({ url, backoff }),
  });
  const stateNode = async (redis: { url: string }) =>
    closing(await release.StatusWs.listen(statesOf(release), optionsOf(redis)));
  const secrets = ['hall', undefined].flatMap((topic) => [
    { stream: 's', topic, key: 'x', json: payload(-1) },
    { stream: 'e', topic, json: payload(-1), history },
    { stream: 's', topic, key: 'kept' },
  ]);
  const guesses = ['hall', 's', 'e', '-', '"s"\t"hall"'];

  describe.skipIf(!hasRedis)('on one Redis', () => {
    it('of states shows no stream and no gap, and reports nothing', async () => {
      const redis = await startRedis();
      const early = await stateNode(redis);
      const errors = record(early.errors$);
      const { publish, link } = await openLink(redis);
      const look = async (url: string) => {
        const { client } = await joinStates(release, url);
        const views = [client, ...guesses.map((name) => client.topic(name))].map(watch);
        await until(() => views.every(({ now }) => now()));
        return { views, gaps: record(client.gaps$) };
      };
      const tabs = [await look(early.url)];
      await publish({ key: 'kept', json: payload(1, 'kept'), except: 'ann' }, ...secrets);
      const late = await stateNode(redis);
      tabs.push(await look(late.url));
      for (const stream of ['s', undefined]) {
        const id = stream ? 'watcher' : 'member';
        link.presenceChanged({ stream, topic: 'hall', id, identity: 1, isPresent: true });
      }
      late.broadcast({ name: 'last', n: 2 });
      for (const { views, gaps } of tabs) {
        await until(() => views[0]?.now()?.last);
        expect(views.map(({ now }) => now())).toEqual([
          { kept: 1, last: 2 },
          ...guesses.map(() => ({})),
        ]);
        expect(gaps).toEqual([]);
      }
      const [inHall, connected] = [record(early.presence('hall')), record(early.presence())];
      await until(() => inHall.at(-1)?.some(({ id }) => id === 'member'));
      expect([...inHall, ...connected].flat().filter(({ id }) => id === 'watcher')).toEqual([]);
      expect(errors).toEqual([]);
    });

    it('of events shows no stream and no gap, and reports once for each read', async () => {
      const redis = await startRedis();
      const node = closing(await release.StatusWs.listen(eventsOf(release), optionsOf(redis)));
      const errors = record(node.errors$);
      const { publish, entries } = await openLink(redis);
      const { client, messages, gaps } = await joinEvents(release, node.url);
      const topics = guesses.map((name) => record(client.topic(name)));
      const present = record(node.presence(guesses.at(-1)));
      await until(() => present.at(-1)?.length);
      await publish({ json: payload(0) }, ...secrets, { json: payload(1), except: 'ann' });
      node.broadcast({ n: 2 });
      await until(() => messages.length === 3 && entries.length === 9);
      expect([numbers(messages), topics.flat(), gaps]).toEqual([upTo(3), [], []]);
      expect(codes(errors)).toEqual(['INVALID']);
    });

    it("that read further, and puts its states back first, leaves those of streams to today's", async () => {
      const redis = await startRedis();
      const way = await breakable(redis);
      const old = await stateNode(redis);
      const errors = record(old.errors$);
      const { publish, snapshots } = await openLink(way);
      await publish(state('lost', 1), state('retired', 1));
      way.goOffline();
      const view = watch((await joinStates(release, old.url)).client);
      old.broadcast({ name: 'own', n: 1 });
      await until(() => view.now()?.own);
      await redis.command('FLUSHALL');
      await until(() => errors.length);
      const fresh = await openLink(redis);
      await fresh.publish(state('retired'), state('new', 2));
      way.goOnline();
      await until(() => snapshots.length === 2);
      await expect
        .poll(fresh.states, eventually)
        .toEqual({ own: payload(1, 'own'), lost: '1', new: '2' });
    });

    it('retires no state of a stream when it puts back after an older snapshot', async () => {
      const redis = await startRedis();
      const old = await stateNode(redis);
      const errors = record(old.errors$);
      const first = await openLink(redis);
      await first.publish(state('x', 1), { stream: 'e', json: '1', history });
      await first.link.close(1000);
      await redis.command('SAVE');
      const view = watch((await joinStates(release, old.url)).client);
      old.broadcast({ name: 'own', n: 1 });
      await until(() => view.now()?.own);
      await redis.restart();
      await until(() => errors.some(({ message }) => /has lost/.test(message)));
      const { states, retained } = await openLink(redis);
      expect([states(), retained()]).toEqual([{ own: payload(1, 'own'), x: '1' }, []]);
    });

    it('cannot hear a change of access, and the caller is told', async () => {
      const redis = await startRedis();
      record((await stateNode(redis)).errors$);
      await expect.poll(() => redis.command('HLEN', `${KEY}nodes`), eventually).toBe(1);
      const [a, b] = [await openLink(redis), await openLink(redis)];
      await expect(
        a.link.changeAccess({ type: 'revoke', identityKey: 'bob' }),
      ).rejects.toMatchObject({
        code: 'UNAVAILABLE',
        message: expect.stringMatching(/1 node cannot hear it, running an older release/),
      });
      expect(b.changes).toHaveLength(1);
    });
  });
});
