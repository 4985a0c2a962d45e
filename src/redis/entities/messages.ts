import type {
  MessageChanges,
  MessageStore,
  StoredMessage,
} from '../../entities/stores/message-store.js';
import type { Script } from '../script.js';
import { keyOfName } from './keys.js';
import {
  PAGES,
  PARKED,
  RECORD_FAILURES,
  UNPARK,
  WAITING,
  type MessageReply,
  type PagesReply,
} from './message-scripts.js';
import { runWrite, withScores, type OnDemand } from './on-demand.js';

export function redisMessages(redis: OnDemand, hashTag: string, absent: string): MessageStore {
  const run = <Reply>(script: Script, args: readonly unknown[]): Promise<Reply> =>
    redis.use((connection, timeLeft) =>
      connection.run<Reply>(script, [absent], args.map(String), timeLeft()),
    );
  const unpark =
    (how: 'retry' | 'discard') =>
    async (name: string, messageId: string): Promise<string | undefined> => {
      const id = await redis.use((connection, timeLeft) =>
        runWrite<string | null>(connection, UNPARK, [absent], [how, name, messageId], timeLeft()),
      );
      return id ?? undefined;
    };

  return {
    async due(name, until, limit) {
      const range = ['-inf', String(until), 'WITHSCORES', 'LIMIT', '0', String(limit)];
      const command = ['ZRANGEBYSCORE', keyOfName(hashTag, 'due', name), ...range];
      const reply = await redis.use((connection, timeLeft) =>
        connection.send<string[]>(command, timeLeft()),
      );
      return withScores(reply).map(([id, score]) => ({ id, time: Math.max(score, 0) }));
    },
    async pages(receivers, now) {
      const args = [now, ...receivers.flatMap(({ name, id }) => [name, id])];
      return (await run<PagesReply>(PAGES, args)).map(([messages, next], n) => ({
        messages: messagesOf(receivers[n]?.name ?? '', messages),
        next: next ?? undefined,
      }));
    },
    async recordFailures(failures) {
      const args = failures.flatMap(({ name, messageId, attempts, due = '', error }) => [
        ...[name, messageId, attempts, due, error],
      ]);
      return (await run<number[]>(RECORD_FAILURES, args)).map(Boolean);
    },
    parked: async (name, after, limit) => messagesOf(name, await run(PARKED, [name, after, limit])),
    waiting: async ({ name, id }, limit) => messagesOf(name, await run(WAITING, [name, id, limit])),
    retry: unpark('retry'),
    discard: unpark('discard'),
  };
}

/** The changes of one write, as `SAVE` takes them. */
export function toArgument({ taken, removed, added }: MessageChanges): string {
  const rows = added.map(({ name, id, messageId, sender = false, timer = false, time, data }) => [
    ...[name, id, messageId, sender, timer, String(time), data],
  ]);
  return JSON.stringify({ taken, removed, added: rows });
}

function messagesOf(name: string, replies: readonly MessageReply[]): StoredMessage[] {
  return replies.map(([id, sender, timer, time, due, attempts, error, data, messageId]) => ({
    name,
    id,
    messageId,
    sender: sender ?? undefined,
    timer: timer ?? undefined,
    time: Number(time),
    due: due === null ? undefined : Number(due),
    attempts: Number(attempts),
    error: error ?? undefined,
    data,
  }));
}
