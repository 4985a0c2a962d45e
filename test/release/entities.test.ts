import type { EntityOptions, EntityStore } from 'actorwire/entities';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import * as z from 'zod';
import { eventually, upTo } from '../entities/support.js';
import { describeWithRelease, today, type Version } from '../support/release.js';
import { onEachDatabase, type NewDatabase } from './databases.js';

const ODD = 'é "\\\n\0\ud800 🚚';
const Tally = z.object({ count: z.number(), seen: z.map(z.string(), z.date()), rang: z.boolean() });
type Tally = z.infer<typeof Tally>;
type Options = Partial<EntityOptions<Tally>>;

function openTallies(version: Version, store: EntityStore, options: Options = {}) {
  class Counter extends version.Entity<Counter, Tally> {
    add(label: string) {
      const seen = new Map([...this.state.seen, [label, new Date(5)]]);
      this.setState({ ...this.state, count: this.state.count + 1, seen });
      return this.state.count;
    }
    read() {
      return this.state;
    }
    remove() {
      this.deleteState();
    }
    addAt(time: number) {
      this.ctx.schedule('key', time, 'add', 'timer');
    }
    ringAt(time: number) {
      this.setAlarm(time);
    }
    protected override alarm() {
      this.setState({ ...this.state, rang: true });
    }
  }
  const system = new version.ActorSystem();
  const errors: unknown[] = [];
  system.errors$.subscribe((error) => errors.push(error));
  onTestFinished(() => system.shutdown());
  const tallies = version.spawnEntities(system, 'tally', () => new Counter(), {
    state: Tally,
    initial: () => ({ count: 0, seen: new Map(), rang: false }),
    store,
    ...options,
  });
  return { tallies, errors, system };
}

function sharingSuite(release: Version, newDatabase: NewDatabase) {
  describe.each([
    { order: 'the release, then today', first: release, second: today },
    { order: 'today, then the release', first: today, second: release },
  ])('$order', ({ first, second }) => {
    it('open the states, answers, alarms and deletions that the other saved', async () => {
      const storeOf = await newDatabase();
      const before = openTallies(first, storeOf(first));
      await before.tallies.get(ODD).once(ODD).ask('add', ODD);
      await before.tallies.get('gone').once('k').ask('add', 'x');
      await before.tallies.get('gone').ask('remove');
      const time = Date.now() + 60_000;
      await before.tallies.get(ODD).ask('ringAt', time);
      await before.tallies.close();

      vi.useFakeTimers({ toFake: ['Date'], now: time });
      onTestFinished(() => void vi.useRealTimers());
      const store = storeOf(second);
      const { tallies, errors } = openTallies(second, store);
      await eventually(async () => expect(await store.alarms('tally', 9e12, 1)).toEqual([]));
      expect(await tallies.get(ODD).once(ODD).ask('add', 'a repeat')).toBe(1);
      const seen = new Map([[ODD, new Date(5)]]);
      expect(await tallies.get(ODD).ask('read')).toEqual({ count: 1, seen, rang: true });
      expect(await tallies.get('gone').once('k').ask('add', 'a repeat')).toBe(1);
      expect((await tallies.get('gone').ask('read')).count).toBe(0);
      expect([...before.errors, ...errors]).toEqual([]);
    });
  });

  it('keep a state that has a version from the release', async () => {
    const storeOf = await newDatabase();
    const old = () => openTallies(release, storeOf(release), { migrate: (saved) => saved }).tallies;
    const versioned = () => openTallies(today, storeOf(today), { version: 1 }).tallies;
    await old().get('a').ask('add', 'x');
    expect(await versioned().get('a').ask('add', 'y')).toBe(2);
    await expect(old().get('a').ask('add', 'z')).rejects.toThrow('it has format 2');
    expect(await versioned().get('a').ask('add', 'y')).toBe(3);
  });

  it('make an index right again after the release has written', async () => {
    const storeOf = await newDatabase();
    const indexes = { count: ({ count }: Tally) => count };
    const { tallies } = openTallies(today, storeOf(today), { indexes });
    await Promise.all(['changed', 'deleted'].map((id) => tallies.get(id).ask('add', 'x')));
    expect(await tallies.count({ where: { count: 1 } })).toBe(2);
    const old = openTallies(release, storeOf(release)).tallies;
    await Promise.all(['changed', ODD].map((id) => old.get(id).ask('add', 'x')));
    await old.get('deleted').ask('remove');
    await old.close();
    await eventually(async () => {
      const queries = [{ where: { count: 1 } }, { where: { count: 2 } }, {}];
      expect(await Promise.all(queries.map((query) => tallies.count(query)))).toEqual([1, 1, 2]);
    });
    expect(await tallies.list({ where: { count: 1 } })).toMatchObject([{ id: ODD }]);
  });

  it('keep a timer through writes of the release, and run it once', async () => {
    const storeOf = await newDatabase();
    const time = Date.now() + 60_000;
    const before = openTallies(today, storeOf(today)).tallies;
    await before.get('a').ask('addAt', time);
    await before.close();
    vi.useFakeTimers({ toFake: ['Date'], now: time });
    onTestFinished(() => void vi.useRealTimers());
    expect(await openTallies(release, storeOf(release)).tallies.get('a').ask('add', 'x')).toBe(1);
    const nodes = upTo(2).map(() => openTallies(today, storeOf(today)));
    await Promise.all(nodes.map(({ system }) => system.settled()));
    expect(await nodes[0]!.tallies.list()).toMatchObject([{ state: { count: 2 } }]);
  });

  it('let both write one entity at once, and lose no change', async () => {
    const storeOf = await newDatabase();
    const counts = [release, today].map(async (version) => {
      const tally = openTallies(version, storeOf(version)).tallies.get('a');
      const own = [];
      while (own.length < 20) own.push(await tally.ask('add', 'x'));
      return own;
    });
    const all = (await Promise.all(counts)).flat().sort((a, b) => a - b);
    expect(all).toEqual(upTo(40).map((n) => n + 1));
  });
}

describeWithRelease(
  'entities beside the release',
  (release) => {
    onEachDatabase(
      (newDatabase) => sharingSuite(release, newDatabase),
      (newSchema) => {
        it('prunes the published tables that the release created', async () => {
          const pool = await newSchema();
          const { tallies } = openTallies(release, release.postgresStore(pool));
          await tallies.get('a').once('k').ask('add', 'x');
          await tallies.close();
          await pool.query('CREATE PUBLICATION everything FOR TABLE actorwire_once');
          await today.postgresStore(pool).prune(9e12);
          expect((await pool.query('SELECT FROM actorwire_once')).rows).toEqual([]);
        });
      },
    );
  },
  'a87b103',
);
