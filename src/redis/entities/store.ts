import { now, wallTime } from '../../core/env.js';
import { failure } from '../../core/errors.js';
import type { EntityKey, EntityStore, EntityWrite, Loaded } from '../../entities/stores/store.js';
import type { RedisConnection } from '../connection.js';
import { absentKey } from '../dialer.js';
import { connectionSettingsOf, type RedisConnectionOptions } from '../options.js';
import { redisFinder } from './finder.js';
import { keyOfEntity, keyOfName } from './keys.js';
import { redisMessages, toArgument } from './messages.js';
import { OnDemand, runWrite, withScores } from './on-demand.js';
import { LOAD, SAVE, type LoadReply, type SaveReply } from './store-scripts.js';

/** The lowest value that `proto-max-bulk-len` can have. */
const ALWAYS_ALLOWED_BYTES = 2 ** 20;

/** Saves entities in Redis. They are as durable as that Redis is set to be. */
export function redisStore(options: Omit<RedisConnectionOptions, 'backoff'>): EntityStore {
  const settings = connectionSettingsOf(options);
  const redis = new OnDemand(settings);
  const { hashTag } = settings;
  const keysOf = (key: EntityKey): string[] =>
    ['entity', 'once'].map((kind) => keyOfEntity(hashTag, kind, key));
  const alarmsOf = (name: string): string => keyOfName(hashTag, 'alarms', name);
  /** How far Redis's clock is at least ahead of `now`. Every answer to a save renews it. */
  let clockOffset = -Infinity;

  return {
    finder: redisFinder(redis, hashTag),
    messages: redisMessages(redis, hashTag, absentKey(settings)),
    async load(keys) {
      const replies = await redis.use((connection, timeLeft) =>
        connection.run<LoadReply>(
          LOAD,
          keys.flatMap(keysOf),
          keys.flatMap(({ name, id }) => [name, id]),
          timeLeft(),
        ),
      );
      return replies.map(toLoaded);
    },
    save(writes) {
      const absent = absentKey(settings);
      const keys = [absent, ...writes.flatMap((write) => [...keysOf(write), alarmsOf(write.name)])];
      const args = writes.flatMap(argumentsOf);
      return redis.use(async (connection, timeLeft) => {
        await checkSizes(connection, absent, args, timeLeft());
        // Redis refuses a save that reaches it after this node has stopped waiting. If the node still
        // hears so, it had Redis's time wrong, as it has at first, and the refusal sets that right.
        do {
          const timeout = timeLeft();
          const deadline = Math.max(Math.floor(now() + clockOffset + timeout), 0);
          const times = [wallTime(), deadline].map(String);
          const reply = await runWrite<SaveReply>(
            connection,
            SAVE,
            keys,
            [...times, ...args],
            timeout,
          );
          clockOffset = reply[0] - now();
          if (reply[1] === 'saved') return reply[2].map(Boolean);
          if (reply[1] === 'refused') throw new Error(reply[2]);
          if (reply[1] === 'broken') {
            throw failure('OUTCOME_UNKNOWN', `Redis broke off a save part-way: ${reply[2]}`);
          }
        } while (timeLeft() > 1);
        throw new Error(`a save did not arrive within ${settings.timeout} ms`);
      });
    },
    async alarms(name, until, limit) {
      const range = ['-inf', String(until), 'WITHSCORES', 'LIMIT', '0', String(limit)];
      const reply = await redis.use((connection, timeLeft) =>
        connection.send<string[]>(['ZRANGEBYSCORE', alarmsOf(name), ...range], timeLeft()),
      );
      return withScores(reply).map(([id, time]) => ({ id, time }));
    },
    prune: async () => {},
    close: async () => redis.close(),
  };
}

/**
 * Redis closes a connection that sends too long a text, which would leave the save in doubt each time.
 * It refuses to look for a bit beyond the same limit, so that is asked first.
 */
async function checkSizes(
  connection: RedisConnection,
  absent: string,
  texts: readonly string[],
  timeout: number,
): Promise<void> {
  const long = texts.filter((text) => text.length * 3 > ALWAYS_ALLOWED_BYTES);
  const bytes = Math.max(0, ...long.map((text) => Buffer.byteLength(text)));
  if (bytes <= ALWAYS_ALLOWED_BYTES) return;
  try {
    await connection.send(['GETBIT', absent, String(bytes * 8 - 1)], timeout);
  } catch (cause) {
    if (!String(cause).includes('out of range')) throw cause;
    throw failure(
      'INVALID',
      `Redis takes no value of ${bytes} bytes. Raise its proto-max-bulk-len.`,
    );
  }
}

function argumentsOf(write: EntityWrite): string[] {
  const { name, id, expected = '', entity, records, entries, messages } = write;
  const { version = '', data = '', alarm = '', expiresAt = '' } = entity ?? {};
  const indexed = entries ? `${entries.schemaVersion} ${JSON.stringify(entries.terms)}` : '';
  const pairs = records.flatMap((record) => [record.expiresAt, record.data]);
  const fields = [name, id, expected, version, data, alarm, expiresAt, indexed];
  return [...fields, messages ? toArgument(messages) : '', records.length, ...pairs].map(String);
}

function toLoaded([fields, records, timers]: LoadReply[number]): Loaded {
  const [version, data, alarm, expiresAt] = fields;
  const timeOf = (text: string | null | undefined): number | undefined =>
    text ? Number(text) : undefined;
  return {
    entity: version
      ? { version, data: data ?? '', alarm: timeOf(alarm), expiresAt: timeOf(expiresAt) }
      : undefined,
    records: withScores(records).map(([data, expiresAt]) => ({ data, expiresAt })),
    ...(timers.length > 0 && {
      timers: timers.map(([key, time, messageId]) => ({ key, messageId, time: Number(time) })),
    }),
  };
}
