// The simulator is worth only as much as its cluster is like Redis, so each test here runs on both.
import { describe, expect, it, onTestFinished } from 'vitest';
import type { Amendment, ChannelDriver, ChannelStore } from '../../../src/cluster/driver.js';
import { toBatches } from '../../../src/cluster/log/batch.js';
import { toMap } from '../../../src/cluster/log/decoder.js';
import { join } from '../../../src/cluster/log/join.js';
import { NOWHERE } from '../../../src/cluster/log/lineage.js';
import { redisDriver } from '../../../src/redis/driver.js';
import { settingsOf } from '../../../src/redis/options.js';
import { publication, recordLink, type Publication } from '../../cluster/link.js';
import { openLink } from '../../redis/link.js';
import { eventually } from '../../redis/support.js';
import { upTo } from '../../support/channel.js';
import { findRedis, startRedis } from '../../support/redis.js';
import { memoryBackplane, memoryDriver } from './driver.js';
import { MemoryServer } from './server.js';
import { directWay } from './way.js';

const backoff = { initial: 2, max: 10 };
const hasRedis = findRedis('Conformance of the cluster in memory');

const SERVERS = {
  async memory() {
    // The clock never stands still, as Redis's does not between two of its runs.
    let ticks = 0;
    const server = new MemoryServer(() => Date.now() + ticks++ / 10);
    let copy: ReturnType<MemoryServer['save']> | undefined;
    return {
      driver: () => memoryDriver(server, directWay().dial, () => {}, { backoff }),
      link(way = directWay()) {
        return recordLink(memoryBackplane(server, way.dial, { backoff }));
      },
      flush: () => server.flush(),
      save: () => void (copy = server.save()),
      restart: () => server.start(copy),
      fill: () => void (server.isFull = true),
    };
  },
  async Redis() {
    const redis = await startRedis();
    return {
      driver: () => redisDriver(settingsOf({ url: redis.url, backoff }), () => {}),
      link: () => openLink(redis),
      flush: () => redis.command('FLUSHALL'),
      save: () => redis.command('SAVE'),
      restart: () => redis.restart(),
      fill: () => redis.command('CONFIG', 'SET', 'maxmemory', 1),
    };
  },
};

function connect(driver: ChannelDriver) {
  onTestFinished(() => driver.close());
  return new Promise<ChannelStore>((resolve, reject) => {
    const job = (store: ChannelStore, working: () => void) => {
      working();
      resolve(store);
      return store.ended;
    };
    driver.start(job).catch(reject);
  });
}

const batches = (...all: Partial<Publication>[]) => toBatches(all.map(publication));
const write = (number: number, ...all: Partial<Publication>[]) => ({
  number,
  batches: batches(...all),
});
const amendment = (fields: Partial<Amendment>): Amendment => ({
  ...{ expect: {}, set: {}, empty: [], setIfAbsent: {} },
  ...fields,
});
const toObject = (fields: readonly string[] = []) => Object.fromEntries(toMap(fields));
const START = { log: '0-0', presence: '0-0', access: '0-0' };
const term = { lease: 60_000, lifetime: 120_000 };

describe.each(['memory', ...(hasRedis ? ['Redis'] : [])] as (keyof typeof SERVERS)[])(
  'a channel in %s',
  (kind) => {
    async function setUp(limits = {}) {
      const server = await SERVERS[kind]();
      const drivers = [server.driver(), server.driver()] as const;
      const [a, b] = [await connect(drivers[0]), await connect(drivers[1])];
      const replay = { maxMessages: 1000, maxBytes: 2 ** 20, maxAge: 60_000 };
      const epoch = await join(a, NOWHERE, { replay, maxKeys: 3, maxHistoryBytes: 500, ...limits });
      return { server, a, b, epoch, idOfA: drivers[0].self, idOfB: drivers[1].self };
    }

    it('amends its meta only if that is as expected', async () => {
      const { a, epoch } = await setUp();
      await a.append(epoch, write(1, { key: 'x', json: '1' }, { json: '2' }));
      const set = { mark: 'at $head %1', count: null };
      expect(await a.amend(amendment({ expect: { epoch: '' }, set }))).toBe(false);
      expect((await a.inspect()).meta).toMatchObject({ count: '2' });
      const setIfAbsent = { maxKeys: '9', other: '9' };
      const change = { expect: { epoch, absent: '' }, set, setIfAbsent, empty: ['log'] as const };
      expect(await a.amend(change)).toBe(true);
      const { meta, log, states } = await a.load();
      expect(meta).toMatchObject({ mark: 'at 2 %1', maxKeys: '3', other: '9' });
      expect([meta.count, log, states]).toEqual([undefined, [], ['\t"x"', '1\t1']]);
    });

    it('appends a write once, in its epoch, and wakes a reader', async () => {
      const { a, b, epoch, idOfA } = await setUp();
      expect(await b.read(START, 10, 1)).toEqual({});
      const reading = b.read(START, 10, 20_000);
      const first = write(5, { json: '1' }, { json: '2', except: 'ann' });
      expect(await a.append('0-over', first)).toBeUndefined();
      expect(await a.append(epoch, first)).toEqual({ head: 2, refused: 0 });
      expect(await a.append(epoch, first)).toEqual({ head: 2, refused: 0 });
      const error = await a.append(epoch, write(4, { json: '0' })).catch((cause) => cause);
      expect(a.judge(error)).toEqual({ addedNothing: true, isFull: false });
      const [id, fields] = (await reading).log![0]!;
      expect(toObject(fields)).toEqual({
        ...{ epoch, after: '0', seq: '1', count: '2', from: idOfA },
        ...{ lines: '\t\t\t1\n\t\t\t2\n', extras: '\n"ann"\n' },
      });
      for (const n of [6, 7]) await a.append(epoch, write(n, { json: String(n) }));
      const { log } = await b.read({ ...START, log: id }, 1, 1);
      expect(log?.map(([, fields]) => toObject(fields).lines)).toEqual(['\t\t\t6\n']);
    });

    it('keeps broadcast states under maxKeys, and puts back only keys that have not changed', async () => {
      const { a, epoch } = await setUp();
      const x = (json?: string) => ({ stream: 's', topic: 'p', key: '', json });
      const first = [
        x('1'),
        { key: 'y', json: '2' },
        { key: 'y' },
        { to: 'ann', key: 'z', json: '4' },
      ];
      await a.append(epoch, write(1, ...first));
      const offer = batches(x('0'), ...['y', 'u', 'v', 'w'].map((key) => ({ key, json: '0' })));
      const set = { streamStatesHead: '9' };
      expect(await a.putBack({ expect: { epoch, run: '' }, set }, offer)).toBeUndefined();
      expect(await a.putBack({ expect: { epoch }, set }, offer)).toBe(1);
      const { states, streamStates } = await a.loadStates();
      expect(toObject(states)).toEqual({ '\t"u"': '5\t0', '\t"v"': '6\t0' });
      expect(streamStates).toEqual(['"s"\t"p"\t""', '1\t1']);
      expect((await a.inspect()).meta).toMatchObject({ ...set, head: '6', streamWriteSeq: '6' });
      const over = write(2, { key: 'new', json: '1' }, x(), { key: 'fits', json: '1' });
      expect(await a.append(epoch, over)).toEqual({ head: 8, refused: 1 });
    });

    it('stops tracking once too many keys have changed, and then puts nothing back', async () => {
      const { a, epoch } = await setUp();
      expect((await a.inspect()).tracking).toBe('marked');
      await a.append(epoch, write(1, ...upTo(1010).map((n) => ({ key: String(n) }))));
      expect((await a.inspect()).tracking).toBe('off');
      expect(await a.putBack({ expect: { epoch }, set: {} }, [])).toBeUndefined();
    });

    it('trims history by count, age and bytes, and the log by count', async () => {
      const { a, epoch } = await setUp({ replay: { maxMessages: 2, maxBytes: 1e6, maxAge: 1e6 } });
      const event = (topic: string, n: number, maxMessages = Infinity, maxAge = Infinity) => ({
        ...{ stream: 's', topic, json: String(n) },
        history: { maxMessages, maxAge },
      });
      const kept = async () => (await a.load()).history.map((record) => record.split('\t').at(-1));
      await a.append(epoch, write(1, ...upTo(3).map((n) => event('a', n, 2)), event('b', 3)));
      expect(await kept()).toEqual(['1', '2', '3']);
      await a.append(epoch, write(2, event('a', 4, 9, 0)));
      expect(await kept()).toEqual(['3']);
      await a.append(epoch, write(3, ...upTo(9, 10).map((n) => event('c', n))));
      expect(await kept()).toEqual(upTo(5, 14).map(String));

      await Promise.all(upTo(70, 4).map((n) => a.append(epoch, write(n, { json: '0' }))));
      expect((await a.load()).log.length).toBeLessThanOrEqual(64);
      const length = () => a.beat(epoch, term).then(async () => (await a.load()).log.length);
      await expect.poll(length, { ...eventually, interval: 100 }).toBe(2);
    });

    it('lists leases and peers until they end', async () => {
      const { a, b, epoch, idOfA, idOfB } = await setUp();
      const announce = (version: number, isWhole: boolean, lines: string) =>
        a.announce(term, { version, isWhole, lines });
      expect(await announce(1, false, '')).toBe(false);
      expect(await announce(2, true, '\t"x"\t{}\n\t"y"\t{}\n')).toBe(true);
      expect([await announce(2, true, ''), await announce(4, false, '')]).toEqual([false, false]);
      expect(await announce(3, false, '\t"x"\t\n')).toBe(true);
      expect(toObject(await b.loadPeers(idOfA))).toEqual({ '\t"y"': '{}', version: '3' });
      expect((await b.read(START, 10, 1)).presence?.map(([, fields]) => toObject(fields))).toEqual([
        { node: idOfA, version: '2' },
        { node: idOfA, version: '3', lines: '\t"x"\t\n' },
      ]);
      expect(await b.beat('0-over', term)).toBeUndefined();
      const beat = (await b.beat(epoch, term))!;
      expect(beat).toMatchObject({ head: 0, lastAccess: '0-0', versions: new Map([[idOfA, 3]]) });
      expect(beat.members.get(idOfB)).toBe(beat.now + term.lease);

      await b.markClosed(term);
      await a.beat(epoch, { lease: 1, lifetime: 2 });
      await expect
        .poll(() => b.beat(epoch, term), eventually)
        .toMatchObject({ members: new Map([[idOfB, 0]]), versions: new Map() });
      await expect.poll(() => b.loadPeers(idOfA), eventually).toEqual([]);
    });

    it('chains changes of access, and hands each answer over once', async () => {
      const { a, b, epoch, idOfA, idOfB } = await setUp();
      await b.beat(epoch, term);
      expect([...(await a.addAccessChange(1, 'revoke', '"x"')).members.keys()]).toEqual([idOfB]);
      await a.addAccessChange(2, 'recheck', '"y"');
      const [first, second] = await b.loadAccessChanges('0-0');
      expect(toObject(second?.[1])).toEqual({
        ...{ after: first?.[0], from: idOfA },
        ...{ number: '2', type: 'recheck', identityKey: '"y"' },
      });
      expect(await b.loadAccessChanges(first![0])).toEqual([second]);
      expect(await b.read({ ...START, access: first![0] }, 9, 1)).toEqual({ access: [second] });
      expect((await b.beat(epoch, term))?.lastAccess).toBe(second?.[0]);
      for (const text of ['1', '2', '3']) await b.addAnswer(idOfA, text);
      const taken = [await a.takeAnswers(2), await a.takeAnswers(2), await a.takeAnswers(2)];
      expect(taken).toEqual([['1', '2'], ['3'], []]);
    });

    it('hands mail to a member once, also to one that waits, and while it is full', async () => {
      const { server, a, b, epoch, idOfA } = await setUp();
      expect(await b.addMail(idOfA, 'too early')).toBe(false);
      await a.beat(epoch, term);
      for (const text of ['1', '2\nü', '3']) expect(await b.addMail(idOfA, text)).toBe(true);
      const taken = [await a.takeMail(2, 0), await a.takeMail(2, 1000), await a.takeMail(2, 0)];
      expect(taken).toEqual([['1', '2\nü'], ['3'], []]);
      expect(await a.takeMail(2, 10)).toEqual([]);
      const waiting = a.takeMail(2, 20_000);
      await server.fill();
      await b.addMail(idOfA, '4');
      expect(await waiting).toEqual(['4']);
    });

    it('takes only retirements while it is full', async () => {
      const { server, a, epoch } = await setUp();
      await a.append(epoch, write(1, { key: 'x', json: '1' }));
      await server.fill();
      const error = await a.append(epoch, write(2, { json: '2' })).catch((cause) => cause);
      expect(a.judge(error)).toEqual({ addedNothing: true, isFull: true });
      expect([await a.makeRoom(epoch), (await a.beat(epoch, term))?.head]).toEqual([0, 1]);
      const retirements = write(3, { key: 'x' }, { stream: 's', key: 'x' });
      expect(await a.append(epoch, retirements)).toEqual({ head: 3, refused: 0 });
    });

    it('keeps its run and connections through a flush, and neither through a restart', async () => {
      const { server, a, epoch } = await setUp();
      await a.append(epoch, write(1, { json: '1' }));
      await server.save();
      await a.append(epoch, write(2, { json: '2' }));
      const before = await a.inspect();
      await server.flush();
      const flushed = await a.inspect();
      expect([flushed.meta, flushed.run, flushed.tracking]).toEqual([{}, before.run, 'off']);
      await server.restart();
      await a.ended;
      const error = await a.append(epoch, write(3, { json: '3' })).catch((cause) => cause);
      expect([a.isOpen, a.judge(error).addedNothing]).toEqual([false, false]);
      const after = await (await connect(server.driver())).inspect();
      expect(after.meta).toMatchObject({ epoch, head: '1', run: before.run });
      expect([after.run === before.run, after.micros > before.micros]).toEqual([false, true]);
    });

    it('gets its states back from a node, through a rollback and then a flush', async () => {
      const server = await SERVERS[kind]();
      const node = await server.link();
      await node.publish({ key: 'x', json: '1' }, { stream: 's', key: 'retired', json: '1' });
      await server.save();
      await node.publish({ key: 'x', json: '2' }, { stream: 's', key: 'retired' });
      for (const [index, fault] of [server.restart, server.flush].entries()) {
        await fault();
        await expect.poll(() => node.snapshots.length, eventually).toBe(index + 2);
        expect(node.states()).toEqual({ x: '2' });
      }
      expect(node.errors.filter(({ message }) => /again/.test(message))).toEqual([]);
    });
  },
);
