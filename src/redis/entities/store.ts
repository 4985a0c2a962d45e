/*
 * Each entity is a hash, its once-records are a sorted set by expiry, and the alarms of one name are
 * a sorted set by time. Redis expires what may be dropped, so there is nothing to prune.
 */
import { wallTime } from '../../core/env.js';
import { failure } from '../../core/errors.js';
import type { EntityKey, EntityStore, EntityWrite, Loaded } from '../../entities/stores/store.js';
import { isRefusal, type RedisConnection } from '../connection.js';
import { Dialer } from '../dialer.js';
import {
  connectionSettingsOf,
  type ConnectionSettings,
  type RedisConnectionOptions,
} from '../options.js';
import { Script } from '../script.js';

const LOAD = /* @__PURE__ */ new Script(`
local found = {}
for i = 1, #KEYS, 2 do
  found[#found + 1] = {
    redis.call('HMGET', KEYS[i], 'version', 'data', 'alarm', 'expiresAt'),
    redis.call('ZRANGE', KEYS[i + 1], 0, -1, 'WITHSCORES'),
  }
end
return found
`);

// Redis keeps what a script wrote before it failed. So this one first plans its writes, and meets a
// key of another type or a denied command while it does. If it still breaks off, it gives the reason.
// Times to live are counted from the node's clock, by which the expiry times were set.
const SAVE = /* @__PURE__ */ new Script(`
local now, at, made, taken, commands = tonumber(ARGV[1]), 2, {}, {}, {}
local function plan(command, ...)
  if redis.acl_check_cmd and not redis.acl_check_cmd(command, ...) then
    error('NOPERM this user may not run ' .. command .. ' on the keys of entities')
  end
  commands[#commands + 1] = { command, ... }
end
local function expire(key, time)
  plan('PEXPIRE', key, string.format('%d', math.max(tonumber(time) - now, 1)))
end
for i = 1, #KEYS, 3 do
  local entity, records, alarms = KEYS[i], KEYS[i + 1], KEYS[i + 2]
  local id, expected, version, data, alarm, expiresAt, count = unpack(ARGV, at, at + 6)
  local first = at + 7
  at = first + 2 * tonumber(count)
  local old = redis.call('HMGET', entity, 'version', 'alarm', 'expiresAt')
  local matches = (old[1] or '') == expected and not taken[entity]
  made[#made + 1] = matches and 1 or 0
  if matches then
    taken[entity] = true
    if alarm ~= '' or old[2] then redis.call('ZCARD', alarms) end
    if version ~= '' then plan('HSET', entity, 'version', version, 'data', data) end
    if alarm ~= '' then
      plan('HSET', entity, 'alarm', alarm)
      plan('ZADD', alarms, alarm, id)
    elseif old[2] then
      plan('HDEL', entity, 'alarm')
      plan('ZREM', alarms, id)
    end
    if expiresAt ~= '' then
      plan('HSET', entity, 'expiresAt', expiresAt)
      expire(entity, expiresAt)
    elseif old[3] then
      plan('HDEL', entity, 'expiresAt')
      plan('PERSIST', entity)
    end
    if version == '' then plan('DEL', entity) end
    if at > first then
      local last = tonumber(redis.call('ZRANGE', records, -1, -1, 'WITHSCORES')[2] or 0)
      for r = first, at - 1, 2 do
        plan('ZADD', records, ARGV[r], ARGV[r + 1])
        last = math.max(last, tonumber(ARGV[r]))
      end
      expire(records, last)
      plan('ZREMRANGEBYSCORE', records, '-inf', ARGV[1])
    end
  end
end
for i, command in ipairs(commands) do
  local reply = redis.pcall(unpack(command))
  if type(reply) == 'table' and reply.err then return i == 1 and reply or reply.err end
end
return made
`);

type LoadReply = [fields: (string | null)[], records: string[]];

/** Saves entities in Redis. They are as durable as that Redis is set to be. */
export function redisStore(options: Omit<RedisConnectionOptions, 'backoff'>): EntityStore {
  const settings = connectionSettingsOf(options);
  const redis = new OnDemand(settings);
  // A quote in a name or an id is escaped, so the quotes around them keep the parts apart.
  const keysOf = ({ name, id }: EntityKey): string[] =>
    ['entity', 'once'].map((kind) => `${settings.hashTag}:${kind}:"${name}":"${id}"`);
  const alarmsOf = (name: string): string => `${settings.hashTag}:alarms:"${name}"`;

  return {
    async load(keys) {
      const replies = await redis.use((connection) =>
        connection.run<LoadReply[]>(LOAD, keys.flatMap(keysOf), []),
      );
      return replies.map(toLoaded);
    },
    async save(writes) {
      const keys = writes.flatMap((write) => [...keysOf(write), alarmsOf(write.name)]);
      const args = [String(wallTime()), ...writes.flatMap(argumentsOf)];
      const made = await redis.use(
        (connection) => connection.run<number[] | string>(SAVE, keys, args),
        true,
      );
      if (typeof made !== 'string') return made.map(Boolean);
      throw failure('OUTCOME_UNKNOWN', `Redis broke off a save part-way: ${made}`);
    },
    async alarms(name, until, limit) {
      const range = ['-inf', String(until), 'WITHSCORES', 'LIMIT', '0', String(limit)];
      const reply = await redis.use((connection) =>
        connection.send<string[]>(['ZRANGEBYSCORE', alarmsOf(name), ...range]),
      );
      return withScores(reply).map(([id, time]) => ({ id, time }));
    },
    prune: async () => {},
    close: async () => redis.close(),
  };
}

function argumentsOf({ id, expected = '', entity, records }: EntityWrite): string[] {
  const { version = '', data = '', alarm = '', expiresAt = '' } = entity ?? {};
  const pairs = records.flatMap((record) => [record.expiresAt, record.data]);
  return [id, expected, version, data, alarm, expiresAt, records.length, ...pairs].map(String);
}

function toLoaded([[version, data, alarm, expiresAt], records]: LoadReply): Loaded {
  const timeOf = (text: string | null | undefined): number | undefined =>
    text ? Number(text) : undefined;
  return {
    entity: version
      ? { version, data: data ?? '', alarm: timeOf(alarm), expiresAt: timeOf(expiresAt) }
      : undefined,
    records: withScores(records).map(([data, expiresAt]) => ({ data, expiresAt })),
  };
}

function withScores(reply: readonly string[]): [member: string, score: number][] {
  return reply.flatMap((member, index) => (index % 2 ? [] : [[member, Number(reply[index + 1])]]));
}

/** A connection that is opened when it is needed, so that a call fails at once while Redis is down. */
class OnDemand {
  #dialer: Dialer | undefined;
  #connection: Promise<RedisConnection> | undefined;

  constructor(private readonly settings: ConnectionSettings) {}

  async use<T>(command: (connection: RedisConnection) => Promise<T>, isWrite = false): Promise<T> {
    const connection = await (this.#connection ??= this.#open());
    const wasOpen = connection.isOpen;
    try {
      return await command(connection);
    } catch (cause) {
      // After a failover, only a new connection finds the server that takes writes.
      connection.end(cause);
      const error = this.settings.address.explain(cause);
      const mayBeMade = isWrite && wasOpen && !isRefusal(cause);
      throw mayBeMade ? failure('OUTCOME_UNKNOWN', error.message, error.cause) : error;
    }
  }

  close(): void {
    this.#dialer?.close();
    this.#dialer = this.#connection = undefined;
  }

  #open(): Promise<RedisConnection> {
    const dialer = (this.#dialer = new Dialer(this.settings, () => {}));
    const forget = (): void => (this.#dialer === dialer ? this.close() : undefined);
    return new Promise((resolve, reject) => {
      const job = async (connection: RedisConnection, working: () => void): Promise<void> => {
        // A Redis Cluster answers this with the node that holds our keys.
        await connection.send(['EXISTS', this.settings.hashTag]);
        working();
        resolve(connection);
        await connection.ended.then(forget);
      };
      dialer.start(job).catch((error: unknown) => (forget(), reject(error)));
    });
  }
}
