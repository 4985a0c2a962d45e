import { onTestFinished, vi } from 'vitest';
import type { ActorwireError } from 'actorwire';
import type {
  AccessChange,
  Backplane,
  BackplaneLink,
  BackplaneNode,
} from '../../src/server/backplane.js';

export type Publication = Parameters<BackplaneLink['publish']>[0];
type Entry = Parameters<BackplaneNode['append']>[0];
type Snapshot = Parameters<BackplaneNode['restore']>[0];
type PresenceChange = Parameters<BackplaneNode['presenceChanged']>[1];

export const publication = (fields: Partial<Publication>): Publication => ({
  topic: undefined,
  to: undefined,
  key: undefined,
  json: undefined,
  ...fields,
});

/** The fields of an entry that were published, without those that are absent. */
export const published = (entry: Publication) =>
  Object.fromEntries(
    Object.entries(entry).filter(
      ([name, value]) => value !== undefined && !['seq', 'time', 'audienceId'].includes(name),
    ),
  );

/** Opens a backplane under a node that only records what it is given. */
export async function recordLink(backplane: Backplane, overrides: Partial<BackplaneNode> = {}) {
  const entries: Entry[] = [];
  const snapshots: Snapshot[] = [];
  const errors: ActorwireError[] = [];
  const presence: PresenceChange[] = [];
  const changes: AccessChange[] = [];
  const states = new Map<string, Entry>();
  const keep = (entry: Entry) => {
    if (entry.key === undefined || entry.to !== undefined) return;
    const name = JSON.stringify([entry.stream, entry.topic, entry.key]);
    if ((entry.json ?? entry.unreadable) === undefined) states.delete(name);
    else states.set(name, entry);
  };
  const link = await backplane.open({
    replay: { maxMessages: 50_000, maxBytes: 2 ** 24, maxAge: 120_000 },
    maxKeys: 1000,
    maxHistoryBytes: 2 ** 20,
    report: (error) => errors.push(error),
    check: () => {},
    restore(snapshot) {
      snapshots.push(snapshot);
      states.clear();
      snapshot.states.forEach(keep);
    },
    append(entry) {
      entries.push(entry);
      keep(entry);
    },
    flush: () => {},
    fellBehind() {},
    caughtUp() {},
    states: () => states.values(),
    presenceChanged: (_, change) => presence.push(change),
    changeAccess: async (change) => void changes.push(change),
    ...overrides,
  });
  onTestFinished(async () => {
    await Promise.all([link.close(50), vi.isFakeTimers() && vi.advanceTimersByTimeAsync(50)]);
  });
  return {
    link,
    entries,
    snapshots,
    errors,
    presence,
    changes,
    /** The payload of each key. */
    states: () =>
      Object.fromEntries([...states.values()].map((s) => [s.key, s.json ?? `?${s.unreadable}`])),
    /** The payloads of the history that the node started with. */
    retained: () => snapshots[0]?.retained?.map(({ entry }) => entry.json),
    /** Publishes in one write, and waits until it has come back. */
    publish(...all: Partial<Publication>[]) {
      for (const fields of all) link.publish(publication(fields));
      return link.flushed();
    },
  };
}
