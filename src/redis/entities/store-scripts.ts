/*
 * Each entity is a hash, its once-records are a sorted set by expiry, and the alarms of one name are
 * a sorted set by time. Redis expires what may be dropped, so there is nothing to prune.
 */
import { ROW_SIZE } from '../../entities/stores/message-store.js';
import { MAX_LOAD_SIZE } from '../../entities/stores/store.js';
import { CLOCK, Script } from '../script.js';
import { ENTRIES_IN_LUA, EVERY_STATE } from './finder-scripts.js';
import { KEYS_IN_LUA } from './keys.js';
import { MESSAGES_IN_LUA } from './message-scripts.js';

/** Takes the hash and the records of each entity, and its name and id. It stops early once it has read enough bytes. */
export const LOAD = /* @__PURE__ */ new Script(`${KEYS_IN_LUA}
local found, bytes = {}, 0
for i = 1, #KEYS, 2 do
  local fields = redis.call('HMGET', KEYS[i], 'version', 'data', 'alarm', 'expiresAt')
  local records = redis.call('ZRANGE', KEYS[i + 1], 0, -1, 'WITHSCORES')
  local timers = redis.call('ZRANGE', keyOf('timers', ARGV[i], ARGV[i + 1]), 0, -1)
  for t, messageId in ipairs(timers) do
    local key, time = unpack(redis.call('HMGET', keyOf('message', ARGV[i], messageId), 'timer', 'time'))
    timers[t], bytes = { key, time, messageId }, bytes + #key + ${ROW_SIZE}
  end
  found[#found + 1] = { fields, records, timers }
  bytes = bytes + #(fields[2] or '')
  for _, text in ipairs(records) do bytes = bytes + #text end
  if bytes >= ${MAX_LOAD_SIZE} then break end
end
return found
`);

export type LoadReply = [
  fields: (string | null)[],
  records: string[],
  timers: [key: string, time: string, messageId: string][],
][];

/*
 * Takes a key that is never written, and then the hash, records and alarms of each write. Its arguments
 * are the node's time, from which times to live are counted, the time on Redis's clock after which
 * the node no longer waits, and the writes.
 *
 * Redis keeps what a script wrote before it failed. So this one first plans its writes, and meets a key
 * of another type or a denied command while it does. Redis checks its memory, its disk and its role
 * only at a script's first write, so that write changes nothing. It is one that a full Redis refuses
 * only if some entity is to grow.
 */
export const SAVE =
  /* @__PURE__ */ new Script(`${CLOCK}${KEYS_IN_LUA}${ENTRIES_IN_LUA}${MESSAGES_IN_LUA}
if now > tonumber(ARGV[2]) then return { now, 'late' } end
local nodeTime, at, made, taken, commands, grows = tonumber(ARGV[1]), 3, {}, {}, {}, false
local function checkRight(command, ...)
  if redis.acl_check_cmd and not redis.acl_check_cmd(command, ...) then
    error('NOPERM this user may not run ' .. command .. ' on the keys of entities', 0)
  end
end
local function plan(command, ...)
  checkRight(command, ...)
  commands[#commands + 1] = { command, ... }
end
local function expire(key, time)
  plan('PEXPIRE', key, string.format('%d', math.max(tonumber(time) - nodeTime, 1)))
end
local isListed = {}
local function planEntries(name, id, version, indexed, hadState, hasState)
  if indexed == '' and hadState == hasState then return end
  if isListed[name] == nil then isListed[name] = redis.call('ZCARD', keyOf('index', name)) > 0 end
  if indexed == '' and not isListed[name] then return end
  if not hasState then return dropEntries(plan, name, id) end
  if not hadState then plan('ZADD', keyOf('index', name), 0, '${EVERY_STATE}' .. id) end
  local schemaVersion, terms = string.match(indexed, '^(%d+) (.*)')
  if terms then saveEntries(plan, name, id, tonumber(schemaVersion), version, schemaVersion, terms) end
end
-- Lanes change many times in one save, so their commands are not planned. Their keys are checked instead.
local allChanges, isChecked = {}, {}
local function checkKeys(name, id, sender)
  local own = sender and laneOf(name, id, sender) or keyOf('timers', name, id)
  if isChecked[own] then return end
  isChecked[own] = true
  if sender then redis.call('LLEN', own) end
  for _, key in ipairs({ keyOf('inbox', name, id), keyOf('timers', name, id), keyOf('due', name) }) do
    redis.call('ZCARD', key)
  end
end
local function planMessages(name, id, changes)
  for _, messageId in ipairs(changes.taken) do
    if redis.call('HEXISTS', keyOf('message', name, messageId), 'id') == 0 then return false end
  end
  if #allChanges == 0 then
    local key = keyOf('due', name)
    for _, command in ipairs({ 'HSET', 'RPUSH', 'LREM', 'ZADD', 'ZREM', 'DEL', 'ZRANGEBYSCORE' }) do
      checkRight(command, key, key, key)
    end
    checkRight('LINDEX', key, 0)
  end
  checkKeys(name, id)
  for _, message in ipairs(changes.added) do checkKeys(message[1], message[2], message[4]) end
  grows = grows or #changes.added > #changes.taken + #changes.removed
  allChanges[#allChanges + 1] = { name, changes }
  return true
end
local function changeMessages()
  local addedAt = string.format('%d', time[1] * 1e6 + time[2])
  for _, pair in ipairs(allChanges) do
    local name, changes = unpack(pair)
    for _, messageId in ipairs(changes.taken) do deleteMessage(name, messageId) end
    for _, messageId in ipairs(changes.removed) do deleteMessage(name, messageId) end
    for _, message in ipairs(changes.added) do addMessage(addedAt, unpack(message, 1, 7)) end
  end
  rescore()
end
local function planWrite(entity, records, alarms)
  local name, id, expected, version, data, alarm, expiresAt, indexed, messages, count = unpack(ARGV, at, at + 9)
  local first = at + 10
  at = first + 2 * tonumber(count)
  local old = redis.call('HMGET', entity, 'version', 'alarm', 'expiresAt')
  if (old[1] or '') ~= expected or taken[entity] then return 0 end
  if messages ~= '' and not planMessages(name, id, cjson.decode(messages)) then return 0 end
  taken[entity] = true
  -- An entity that expires has no state, and its few bytes free themselves.
  local bytes = expiresAt == '' and #data or 0
  if alarm ~= '' or old[2] then redis.call('ZCARD', alarms) end
  if version ~= '' then plan('HSET', entity, 'version', version, 'data', data) end
  if alarm ~= '' then
    plan('HSET', entity, 'alarm', alarm)
    plan('ZADD', alarms, alarm, id)
    if not old[2] then bytes = bytes + #alarm + #id end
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
  planEntries(name, id, version, indexed, old[1] and not old[3], version ~= '' and expiresAt == '')
  if at > first then
    local last = tonumber(redis.call('ZRANGE', records, -1, -1, 'WITHSCORES')[2] or 0)
    for r = first, at - 1, 2 do
      plan('ZADD', records, ARGV[r], ARGV[r + 1])
      last = math.max(last, tonumber(ARGV[r]))
      bytes = bytes + #ARGV[r + 1]
    end
    expire(records, last)
    plan('ZREMRANGEBYSCORE', records, '-inf', ARGV[1])
  end
  grows = grows or bytes > redis.call('HSTRLEN', entity, 'data')
  return 1
end
local function reasonOf(problem) return type(problem) == 'table' and problem.err or tostring(problem) end

local isPlanned, problem = pcall(function()
  for i = 2, #KEYS, 3 do made[#made + 1] = planWrite(unpack(KEYS, i, i + 2)) end
  if grows then redis.call('SET', KEYS[1], '', 'XX') elseif #commands + #allChanges > 0 then redis.call('DEL', KEYS[1]) end
end)
if not isPlanned then return { now, 'refused', reasonOf(problem) } end
for _, command in ipairs(commands) do
  local reply = redis.pcall(unpack(command))
  if type(reply) == 'table' and reply.err then return { now, 'broken', reply.err } end
end
local isChanged, failure = pcall(changeMessages)
if not isChanged then return { now, 'broken', reasonOf(failure) } end
return { now, 'saved', made }
`);

/** It begins with Redis's time. Only a save that is `broken` has made a part of its writes. */
export type SaveReply =
  | [time: number, outcome: 'saved', made: number[]]
  | [time: number, outcome: 'late']
  | [time: number, outcome: 'refused' | 'broken', reason: string];
