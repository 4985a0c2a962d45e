import fc from 'fast-check';
import { expect, it } from 'vitest';
import type { Run } from '../../../src/server/feed/audience.js';
import { toEntry, type Entry } from '../../../src/server/feed/entry.js';
import { Feed, type Outlet } from '../../../src/server/feed/feed.js';
import { Journal } from '../../../src/server/feed/journal.js';
import type { Notice } from '../../../src/server/feed/seat.js';

type Item = Notice | { t: 'entry'; entry: Entry; inOrder: boolean };

const key = fc.constantFrom('a', 'b', 'c', 'd');
const step = fc.oneof(
  {
    weight: 8,
    arbitrary: fc.record({
      is: fc.constant('publish'),
      route: fc.constantFrom('all', 'all', 'topic', 'me', 'other'),
      key,
    }),
  },
  {
    weight: 2,
    arbitrary: fc.record({
      is: fc.constant('retire'),
      route: fc.constantFrom('all', 'topic'),
      key,
    }),
  },
  {
    weight: 5,
    arbitrary: fc.record({ is: fc.constant('turn'), elapsed: fc.constantFrom(0, 0, 600) }),
  },
  {
    weight: 4,
    arbitrary: fc.record({ is: fc.constant('read'), count: fc.integer({ min: 1, max: 6 }) }),
  },
  fc.record({ is: fc.constant('cut') }),
);
type Step = typeof step extends fc.Arbitrary<infer T> ? T : never;
const scenario = fc.record({
  steps: fc.array(step, { maxLength: 120, size: 'max' }),
  window: fc.integer({ min: 1, max: 6 }),
  maxMessages: fc.constantFrom(1, 3, 8, 1000),
});
type Scenario = { steps: Step[]; window: number; maxMessages: number };

/** A journal, one feed, a link that holds `window` items, and a client that follows docs/protocol.md. */
function play({ steps, window, maxMessages }: Scenario, isKeyed: boolean) {
  const journal = new Journal(
    'epoch',
    isKeyed,
    { maxMessages, maxBytes: Infinity, maxAge: 1e9 },
    false,
  );
  const feed = new Feed(journal, 'me');
  new Feed(journal, 'other');
  let link: Item[] = [];
  const outlet: Outlet = {
    get hasRoom() {
      return link.length < window;
    },
    take: (run: Run) =>
      link.length < window &&
      !!link.push(...run.entries.map((entry) => ({ t: 'entry' as const, entry, inOrder: true }))),
    entry: (entry, inOrder) => void link.push({ t: 'entry', entry, inOrder }),
    notice: (notice) => void link.push(notice),
    wake: () => {},
  };
  const mirror = () => ({
    latest: new Map<string, number>(),
    stale: new Set<string>(),
    synced: false,
  });
  const client = {
    seq: 0,
    main: mirror(),
    topic: mirror(),
    heard: [] as (Entry | 'gap' | 'cut')[],
  };
  const owed: Entry[] = [];
  let now = 0;

  const read = (item: Item) => {
    const topic = item.t === 'entry' ? item.entry.topic : 'topic' in item ? item.topic : undefined;
    const view = topic === undefined ? client.main : client.topic;
    if (item.t === 'gap') client.heard.push('gap');
    if (item.t === 'at') client.seq = item.seq;
    if (item.t === 'snapshot')
      Object.assign(view, { synced: false, stale: new Set(view.latest.keys()) });
    if (item.t === 'synced') view.stale.forEach((name) => view.latest.delete(name));
    if (item.t === 'synced') view.synced = true;
    if (item.t !== 'entry') return;
    const { entry } = item;
    if (item.inOrder) client.seq = entry.seq;
    client.heard.push(entry);
    view.stale.delete(entry.key!);
    if (entry.json === undefined) view.latest.delete(entry.key!);
    else view.latest.set(entry.key!, entry.seq);
  };
  const turn = () => {
    journal.age(now);
    journal.distribute();
    feed.pump(now);
    journal.trim();
  };

  feed.attach(outlet);
  feed.join('topic', 0, false);
  for (const next of steps) {
    if (next.is === 'turn') {
      now += next.elapsed;
      turn();
    } else if (next.is === 'read') {
      link.splice(0, next.count).forEach(read);
    } else if (next.is === 'cut') {
      link = [];
      client.heard.push('cut');
      feed.detach();
      feed.rewind({ epoch: 'epoch', seq: client.seq, synced: client.main.synced });
      feed.attach(outlet);
      feed.join('topic', 0, client.topic.synced);
    } else if (isKeyed || next.is === 'publish') {
      const entry = toEntry(journal.head + 1, {
        topic: next.route === 'topic' ? 'topic' : undefined,
        to: next.route === 'me' || next.route === 'other' ? next.route : undefined,
        key: isKeyed ? next.key : undefined,
        json: next.is === 'publish' ? '0' : undefined,
      });
      journal.append(entry);
      if (next.route !== 'other') owed.push(entry);
    }
  }
  for (let rounds = 0; rounds === 0 || link.length > 0 || !feed.isLive; rounds++) {
    expect(rounds).toBeLessThan(1000);
    link.splice(0).forEach(read);
    turn();
  }
  return { client, owed };
}

it('events arrive once and in order, and none is missed without a gap before the next', () => {
  let gaps = 0;
  const property = fc.property(scenario, (given) => {
    const { client, owed } = play(given, false);
    let expected = 0;
    let hasGap = false;
    for (const heard of client.heard) {
      if (heard === 'gap') hasGap = !!++gaps;
      if (typeof heard === 'string') continue;
      const index = owed.indexOf(heard);
      if (hasGap) expect(index).toBeGreaterThan(expected);
      else expect(index).toBe(expected);
      expected = index + 1;
      hasGap = false;
    }
    expect(expected < owed.length).toBe(hasGap);
    if (given.maxMessages === 1000) expect(client.heard).not.toContain('gap');
  });
  fc.assert(property, { seed: 11, numRuns: 1500 });
  expect(gaps).toBeGreaterThan(100);
});

it('states never go back, and end as the latest of each key', () => {
  const property = fc.property(scenario, (given) => {
    const { client, owed } = play(given, true);
    const newest = new Map<string, number>();
    for (const heard of client.heard) {
      expect(heard).not.toBe('gap');
      if (typeof heard === 'string') continue;
      const slot = `${heard.topic} ${heard.key}`;
      expect(owed).toContain(heard);
      expect(heard.seq).toBeGreaterThanOrEqual(newest.get(slot) ?? 0);
      newest.set(slot, heard.seq);
    }
    const final = { main: new Map(), topic: new Map() };
    for (const { topic, key: name, json, seq } of owed) {
      const states = topic ? final.topic : final.main;
      if (json === undefined) states.delete(name);
      else states.set(name, seq);
    }
    expect({ main: client.main.latest, topic: client.topic.latest }).toEqual(final);
  });
  fc.assert(property, { seed: 12, numRuns: 1500 });
});

it('a topic with no member and no state leaves nothing behind', () => {
  const journal = new Journal(
    'epoch',
    false,
    { maxMessages: 9, maxBytes: 999, maxAge: 999 },
    false,
  );
  const address = { topic: 'topic', to: undefined };
  const feed = new Feed(journal, 'me');
  const first = journal.join(address, feed);
  journal.leave(address, feed);
  journal.append(toEntry(1, { ...address, key: undefined, json: '0' }));

  expect(journal.log.at(0)).toBeUndefined();
  expect(journal.join(address, feed)).not.toBe(first);
});
