import {
  pageOf,
  type FailedAttempt,
  type MessageChanges,
  type MessageStore,
  type StoredMessage,
  type StoredTimer,
} from './message-store.js';
import { MAX_LOAD_SIZE, type EntityKey } from './store.js';

/** What one receiver has, by `messageId`, in the order of the writes. */
interface Rows {
  readonly messages: Map<string, StoredMessage>;
  readonly timers: Map<string, StoredMessage>;
}

/** The messages of one memory store, or of all the stores that a system made for itself. */
export interface MemoryMessages extends MessageStore {
  timersOf(receiver: EntityKey): StoredTimer[] | undefined;
  /** Makes the changes and gives true, unless one of the taken messages is missing. */
  change(receiver: EntityKey, changes: MessageChanges): boolean;
}

export function memoryMessages(): MemoryMessages {
  /** By the receiver's name, and then by its id. */
  const receivers = new Map<string, Map<string, Rows>>();
  const parked = new Map<string, StoredMessage>();

  const rowsOf = ({ name, id }: EntityKey): Rows | undefined => receivers.get(name)?.get(id);

  const find = (receiver: EntityKey, messageId: string): StoredMessage | undefined => {
    const rows = rowsOf(receiver);
    return rows?.messages.get(messageId) ?? rows?.timers.get(messageId);
  };

  const put = (row: StoredMessage): void => {
    const ofName = receivers.get(row.name) ?? new Map<string, Rows>();
    const rows = ofName.get(row.id) ?? { messages: new Map(), timers: new Map() };
    receivers.set(row.name, ofName.set(row.id, rows));
    (row.timer === undefined ? rows.messages : rows.timers).set(row.messageId, row);
    if (row.due === undefined) parked.set(row.messageId, row);
    else parked.delete(row.messageId);
  };

  const remove = (receiver: EntityKey, messageId: string): void => {
    const rows = rowsOf(receiver);
    if (!rows?.messages.delete(messageId) && !rows?.timers.delete(messageId)) return;
    parked.delete(messageId);
    if (rows.messages.size + rows.timers.size === 0)
      receivers.get(receiver.name)?.delete(receiver.id);
  };

  const recordFailure = ({ attempts, due, error, ...place }: FailedAttempt): boolean => {
    const row = find(place, place.messageId);
    if (row?.attempts !== attempts - 1) return false;
    put({ ...row, attempts, due, error });
    return true;
  };

  const withParked =
    (act: (row: StoredMessage) => void) =>
    async (name: string, messageId: string): Promise<string | undefined> => {
      const row = parked.get(messageId);
      if (row?.name !== name) return undefined;
      act(row);
      return row.id;
    };

  return {
    timersOf(receiver) {
      const timers = rowsOf(receiver)?.timers.values();
      return (
        timers &&
        Array.from(timers, ({ timer = '', messageId, time }) => ({ key: timer, messageId, time }))
      );
    },
    change(receiver, { taken, removed, added }) {
      if (!taken.every((messageId) => find(receiver, messageId))) return false;
      for (const messageId of [...taken, ...removed]) remove(receiver, messageId);
      for (const row of added) put({ ...row, attempts: 0, due: row.time, error: undefined });
      return true;
    },
    due: async (name, until, limit) =>
      Array.from(receivers.get(name) ?? [], ([id, rows]) => ({ id, time: nextAfter(rows, -1) }))
        .filter(({ time }) => time <= until)
        .sort((a, b) => a.time - b.time)
        .slice(0, limit),
    async pages(keys, now) {
      const pages = [];
      for (let size = 0; pages.length < keys.length && size < MAX_LOAD_SIZE;) {
        const rows: Rows | undefined = rowsOf(keys[pages.length] as EntityKey);
        const later = (): number | undefined => {
          const time = rows ? nextAfter(rows, now) : Infinity;
          return time < Infinity ? time : undefined;
        };
        const page = pageOf(rows ? readyAt(rows, now) : [], later);
        for (const { data } of page.messages) size += data.length;
        pages.push(page);
      }
      return pages;
    },
    recordFailures: async (failures) => failures.map(recordFailure),
    parked: async (name, after, limit) =>
      [...parked.values()]
        .filter((row) => row.name === name && row.messageId > after)
        .sort((a, b) => (a.messageId < b.messageId ? -1 : 1))
        .slice(0, limit),
    async waiting(receiver, limit) {
      const { messages = [], timers = [] } = rowsOf(receiver) ?? {};
      return [...messages.values(), ...timers.values()].slice(0, limit);
    },
    retry: withParked((row) => put({ ...row, attempts: 0, due: 0, error: undefined })),
    discard: withParked((row) => remove(row, row.messageId)),
  };
}

function dueOf({ due = Infinity }: StoredMessage): number {
  return due;
}

function* readyAt({ messages, timers }: Rows, now: number): Generator<StoredMessage> {
  yield* [...timers.values()]
    .filter((row) => dueOf(row) <= now)
    .sort((a, b) => dueOf(a) - dueOf(b));
  const held = new Set<string | undefined>();
  for (const row of messages.values()) {
    if (dueOf(row) > now) held.add(row.sender);
    else if (!held.has(row.sender)) yield row;
  }
}

/** The earliest time after `time` at which a timer or the first message of a lane is due. */
function nextAfter({ messages, timers }: Rows, time: number): number {
  const lanes = new Set<string | undefined>();
  let next = Infinity;
  for (const rows of [timers, messages]) {
    for (const row of rows.values()) {
      if (row.sender !== undefined && lanes.has(row.sender)) continue;
      lanes.add(row.sender);
      if (dueOf(row) > time) next = Math.min(next, dueOf(row));
      if (next === 0) return next;
    }
  }
  return next;
}
