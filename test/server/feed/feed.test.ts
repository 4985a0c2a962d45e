import fc from 'fast-check';
import { expect, it } from 'vitest';
import type { Address } from '../../../src/channel/server-frames.js';
import { toEntry, type Entry } from '../../../src/server/feed/entry.js';
import { HistoryBudget } from '../../../src/server/feed/event-history.js';
import { Feed } from '../../../src/server/feed/feed.js';
import { Journal } from '../../../src/server/feed/journal.js';
import type { FeedOutput, Notice } from '../../../src/server/feed/subscription.js';
import { WriteScheduler } from '../../../src/server/feed/write-scheduler.js';

type Item =
  | Notice
  | { t: 'entry'; entry: Entry; address: Address; inOrder: boolean; base?: Entry | undefined };

const key = fc.constantFrom('a', 'b', 'c', 'd');
const step = fc.oneof(
  {
    weight: 8,
    arbitrary: fc.record({
      is: fc.constant('publish'),
      route: fc.constantFrom('all', 'all', 'topic', 'topic', 'me', 'other'),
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
  fc.record({ is: fc.constantFrom('cut', 'cut', 'answer', 'check down', 'check up') }),
);
const scenario = fc.record({
  steps: fc.array(step, { maxLength: 120, size: 'max' }),
  window: fc.integer({ min: 1, max: 6 }),
  maxMessages: fc.constantFrom(1, 3, 8, 1000),
});
type Scenario = typeof scenario extends fc.Arbitrary<infer T> ? T : never;
type Kinds = { main: boolean; topic: boolean; holdsPositions: boolean };

function newJournal(maxMessages: number) {
  const replay = { maxMessages, maxBytes: Infinity, maxAge: 1e9 };
  const options = { historyBudget: new HistoryBudget(0), historyOf: () => undefined };
  const journal = new Journal('epoch', { replay, ...options, isShared: false });
  return { journal, scheduler: new WriteScheduler([journal], replay) };
}

/** A journal, one feed, a link that holds `window` items, and a client that follows docs/protocol.md. */
function play({ steps, window, maxMessages }: Scenario, keyed: Kinds) {
  const { journal, scheduler } = newJournal(maxMessages);
  const counters = { skipped: 0, replayed: 0, gaps: 0 };
  const feed = new Feed(journal, 'me', keyed.main, counters);
  new Feed(journal, 'other', keyed.main, counters);
  let link: Item[] = [];
  const output: FeedOutput = {
    holdsPositions: keyed.holdsPositions,
    get hasRoom() {
      return link.length < window;
    },
    take({ entries, replaced }, address, hasBases) {
      if (link.length >= window) return false;
      entries.forEach((entry, index) => {
        const base = hasBases ? replaced[index] : undefined;
        link.push({ t: 'entry', entry, address, inOrder: true, base });
      });
      return true;
    },
    entry: (entry, address, inOrder) => void link.push({ t: 'entry', entry, address, inOrder }),
    notice: (notice) => void link.push(notice),
    expectStates: () => {},
    wake: () => {},
  };
  const mirror = () => ({
    latest: new Map<string, Entry>(),
    stale: new Set<string>(),
    heard: [] as (Entry | 'gap')[],
    synced: false,
    seq: 0,
    isHeld: false,
  });
  const client = { seq: 0, main: mirror(), topic: mirror(), order: [] as Entry[], changes: 0 };
  const viewOf = ({ topic }: Address) => (topic === undefined ? client.main : client.topic);
  const owed: Entry[] = [];
  let now = 0;

  const read = (item: Item) => {
    if (item.t === 'at') return void (client.seq = Math.max(client.seq, item.seq));
    if (item.t === 'gap') return item.of!.forEach((address) => viewOf(address).heard.push('gap'));
    const view = viewOf(item.t === 'entry' ? item.address : item);
    if (item.t === 'position') Object.assign(view, { seq: item.seq, isHeld: !!item.held });
    if (item.t === 'snapshot')
      Object.assign(view, { synced: false, stale: new Set(view.latest.keys()) });
    if (item.t === 'synced') view.stale.forEach((name) => view.latest.delete(name));
    if (item.t === 'synced') view.synced = true;
    if (item.t !== 'entry') return;
    const { entry, base } = item;
    if (item.inOrder) (view.isHeld ? view : client).seq = entry.seq;
    if (base && entry.json && ++client.changes) expect(view.latest.get(entry.key!)).toBe(base);
    view.heard.push(entry);
    client.order.push(entry);
    view.stale.delete(entry.key!);
    if (entry.json === undefined) view.latest.delete(entry.key!);
    else view.latest.set(entry.key!, entry);
  };
  const turn = () => {
    scheduler.distribute(now);
    feed.pump(now);
    journal.trim();
  };
  const reconnect = () => {
    link = [];
    for (const view of [client.main, client.topic]) {
      if (!view.isHeld) view.seq = Math.max(view.seq, client.seq);
      view.isHeld = keyed.holdsPositions;
    }
    feed.detach();
    feed.rewind({ epoch: 'epoch', seq: client.seq }, client.main.seq, client.main.synced);
    feed.attach(output);
    feed.reposition(topic, { epoch: 'epoch', seq: client.topic.seq }, client.topic.synced);
    feed.resume(topic);
  };

  feed.attach(output);
  const recipients = { topic: 'topic' };
  const topic = feed.subscribe({ journal, recipients, isKeyed: keyed.topic, throttle: 0 });
  feed.resume(topic);
  for (const next of steps) {
    if (next.is === 'turn') {
      now += next.elapsed;
      turn();
    } else if (next.is === 'read') {
      link.splice(0, next.count).forEach(read);
    } else if (next.is === 'publish' || next.is === 'retire') {
      const isKeyed = next.route === 'topic' ? keyed.topic : keyed.main;
      if (!isKeyed && next.is === 'retire') continue;
      const entry = toEntry(journal.head + 1, {
        topic: next.route === 'topic' ? 'topic' : undefined,
        to: next.route === 'me' || next.route === 'other' ? next.route : undefined,
        key: isKeyed ? next.key : undefined,
        json: next.is === 'publish' ? '0' : undefined,
      });
      scheduler.append(journal, entry);
      if (next.route !== 'other') owed.push(entry);
    } else if (next.is === 'cut') {
      reconnect();
    } else if (next.is === 'answer') {
      journal.age(now);
      feed.skipDistribution();
      feed.pump(now);
    } else if (next.is === 'check down') {
      feed.pause(topic);
    } else {
      feed.resume(topic);
    }
  }
  feed.resume(topic);
  for (let rounds = 0; rounds === 0 || link.length > 0 || !feed.isIdle; rounds++) {
    expect(rounds).toBeLessThan(1000);
    link.splice(0).forEach(read);
    turn();
  }
  const owedTo = (name: 'main' | 'topic') => owed.filter((entry) => viewOf(entry) === client[name]);
  return { client, owed, owedTo };
}

/** Gives how many gaps there were. */
function checkEvents(heard: (Entry | 'gap')[], owed: Entry[]) {
  let expected = 0;
  let hasGap = false;
  for (const item of heard) {
    if (item === 'gap') {
      hasGap = true;
      continue;
    }
    const index = owed.indexOf(item);
    if (hasGap) expect(index).toBeGreaterThan(expected);
    else expect(index).toBe(expected);
    expected = index + 1;
    hasGap = false;
  }
  expect(expected < owed.length).toBe(hasGap);
  return heard.filter((item) => item === 'gap').length;
}

function checkStates(view: { heard: (Entry | 'gap')[]; latest: unknown }, owed: Entry[]) {
  const newest = new Map<string, number>();
  for (const item of view.heard as Entry[]) {
    const isInOrder = owed.includes(item) && item.seq >= (newest.get(item.key!) ?? 0);
    if (!isInOrder) expect.fail(`Not owed, or older than before: ${JSON.stringify(item)}`);
    newest.set(item.key!, item.seq);
  }
  const final = new Map<string, Entry>();
  for (const entry of owed) {
    if (entry.json === undefined) final.delete(entry.key!);
    else final.set(entry.key!, entry);
  }
  expect(view.latest).toEqual(final);
}

it.each<[string, Kinds]>([
  ['events, for a released client', { main: false, topic: false, holdsPositions: false }],
  ['states, for a released client', { main: true, topic: true, holdsPositions: false }],
  ['events', { main: false, topic: false, holdsPositions: true }],
  ['states', { main: true, topic: true, holdsPositions: true }],
  ['events beside states', { main: false, topic: true, holdsPositions: true }],
  ['states beside events', { main: true, topic: false, holdsPositions: true }],
])(
  '%s: events come once and in order or after a gap, and states end as the latest',
  (_name, keyed) => {
    let [gaps, changes] = [0, 0];
    const property = fc.property(scenario, (given) => {
      const { client, owed, owedTo } = play(given, keyed);
      changes += client.changes;
      for (const name of ['main', 'topic'] as const) {
        if (keyed[name]) checkStates(client[name], owedTo(name));
        else gaps += checkEvents(client[name].heard, owedTo(name));
        if (given.maxMessages === 1000) expect(client[name].heard).not.toContain('gap');
      }
      const wasHeld = keyed.holdsPositions && given.steps.some(({ is }) => is === 'check down');
      if (keyed.main || keyed.topic || wasHeld) return;
      expect(client.order).toEqual(owed.filter((entry) => client.order.includes(entry)));
    });
    fc.assert(property, { seed: 11, numRuns: 700 });
    expect(gaps > 50).toBe(!keyed.main || !keyed.topic);
    expect(changes > 50).toBe(keyed.main || keyed.topic);
  },
);

it('a topic with no member and no state leaves nothing behind', () => {
  const { journal } = newJournal(9);
  const recipients = { topic: 'topic' };
  const feed = new Feed(journal, 'me', false, { skipped: 0, replayed: 0, gaps: 0 });
  const subscription = feed.subscribe({ journal, recipients, isKeyed: false, throttle: 0 });
  feed.unsubscribe(subscription);
  journal.append(toEntry(1, { ...recipients, to: undefined, key: undefined, json: '0' }));

  expect(journal.log.at(0)).toBeUndefined();
  expect(journal.find(subscription.audience.id)).toBeUndefined();
});

it('does not wake a full connection again and again while it closes', () => {
  const { journal, scheduler } = newJournal(1000);
  const feed = new Feed(journal, 'me', false, { skipped: 0, replayed: 0, gaps: 0 });
  let wakes = 0;
  const full = { holdsPositions: true, hasRoom: false, notice() {}, wake: () => void wakes++ };
  feed.attach(full as unknown as FeedOutput);
  scheduler.append(journal, toEntry(1, { json: '1' } as Entry));
  feed.skipDistribution();
  const before = wakes;
  feed.skipDistribution();
  expect(before).toBeGreaterThan(0);
  expect(wakes).toBe(before);
});
