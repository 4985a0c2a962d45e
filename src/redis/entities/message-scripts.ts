/*
 * The messages and timers of one name have these keys.
 * - `message` is a hash for each of them, by its `messageId`. One that is parked has no `due`.
 * - `lane` is a list of ids for each receiver and sender, the oldest first.
 * - `inbox` is a sorted set for each receiver: its senders, by when the first message of each is due.
 *   One that is due at once has a score below 0 that grows with the time when it was added.
 * - `timers` is a sorted set for each receiver: the ids of its timers, by when they are due.
 * - `due` is a sorted set of the receivers, by the lowest score in their `inbox` and `timers`.
 * - `parked` is a sorted set of ids with one score. In `inbox` and `timers`, their score is infinite.
 *
 * Each script but `SAVE` takes any key with the hash tag.
 */
import { PAGE_MESSAGES, PAGE_SIZE, ROW_SIZE } from '../../entities/stores/message-store.js';
import { MAX_LOAD_SIZE } from '../../entities/stores/store.js';
import { Script } from '../script.js';
import { KEYS_IN_LUA } from './keys.js';

/** Lua that changes messages. Whoever calls one of its functions must call `rescore` at the end. */
export const MESSAGES_IN_LUA = `
local function laneOf(name, id, sender) return keyOf('lane', name, id) .. ':' .. sender end
local changedLanes, changedReceivers = {}, {}
local function noteChange(name, id, sender)
  if sender then changedLanes[laneOf(name, id, sender)] = { name, id, sender } end
  changedReceivers[keyOf('inbox', name, id)] = { name, id }
end
local function addMessage(addedAt, name, id, messageId, sender, timer, time, data)
  redis.call('HSET', keyOf('message', name, messageId), 'id', id, sender and 'sender' or 'timer',
    sender or timer, 'time', time, 'due', time, 'addedAt', addedAt, 'data', data)
  if sender then redis.call('RPUSH', laneOf(name, id, sender), messageId)
  else redis.call('ZADD', keyOf('timers', name, id), time, messageId) end
  noteChange(name, id, sender)
end
local function deleteMessage(name, messageId)
  local key = keyOf('message', name, messageId)
  local id, sender, due = unpack(redis.call('HMGET', key, 'id', 'sender', 'due'))
  if not id then return end
  redis.call('DEL', key)
  if sender then redis.call('LREM', laneOf(name, id, sender), 1, messageId)
  else redis.call('ZREM', keyOf('timers', name, id), messageId) end
  if not due then redis.call('ZREM', keyOf('parked', name), messageId) end
  noteChange(name, id, sender)
end
local function firstScoreAfter(key, time)
  local first = redis.call('ZRANGEBYSCORE', key, '(' .. time, '(+inf', 'WITHSCORES', 'LIMIT', 0, 1)
  return tonumber(first[2]) or math.huge
end
local function nextAfter(name, id, time)
  return math.min(firstScoreAfter(keyOf('inbox', name, id), time), firstScoreAfter(keyOf('timers', name, id), time))
end
local function rescore()
  for lane, place in pairs(changedLanes) do
    local name, id, sender = unpack(place)
    local first = redis.call('LINDEX', lane, 0)
    if first then
      local due, addedAt = unpack(redis.call('HMGET', keyOf('message', name, first), 'due', 'addedAt'))
      local score = due == '0' and string.format('%d', addedAt - 2 ^ 52) or due or '+inf'
      redis.call('ZADD', keyOf('inbox', name, id), score, sender)
    else
      redis.call('ZREM', keyOf('inbox', name, id), sender)
    end
  end
  for _, place in pairs(changedReceivers) do
    local name, id = unpack(place)
    local score = nextAfter(name, id, '-inf')
    if score < math.huge then redis.call('ZADD', keyOf('due', name), string.format('%d', score), id)
    else redis.call('ZREM', keyOf('due', name), id) end
  end
end
`;

const PRELUDE = `${KEYS_IN_LUA}${MESSAGES_IN_LUA}
local function read(name, messageId)
  local fields = redis.call('HMGET', keyOf('message', name, messageId),
    'id', 'sender', 'timer', 'time', 'due', 'attempts', 'error', 'data')
  fields[9] = messageId
  return fields
end
local function setDue(name, messageId, due)
  local key = keyOf('message', name, messageId)
  local id, sender = unpack(redis.call('HMGET', key, 'id', 'sender'))
  if due then
    redis.call('HSET', key, 'due', due)
    redis.call('ZREM', keyOf('parked', name), messageId)
  else
    redis.call('HDEL', key, 'due')
    redis.call('ZADD', keyOf('parked', name), 0, messageId)
  end
  if not sender then redis.call('ZADD', keyOf('timers', name, id), due or '+inf', messageId) end
  noteChange(name, id, sender)
end
`;

type Field = string | null;

/** What the Lua function `read` gives. */
export type MessageReply = [
  id: string,
  sender: Field,
  timer: Field,
  time: string,
  due: Field,
  attempts: Field,
  error: Field,
  data: string,
  messageId: string,
];

/** Takes the time, and the name and id of each receiver. Gives the messages and `next` of each page. */
export const PAGES = /* @__PURE__ */ new Script(`${PRELUDE}
local now, pages, bytes = ARGV[1], {}, 0
local function readPage(name, id)
  local messages, size, later = {}, 0, nextAfter(name, id, now)
  local function isFull() return #messages == ${PAGE_MESSAGES} or size >= ${PAGE_SIZE} end
  local function takeWhileReady(messageIds)
    for _, messageId in ipairs(messageIds) do
      if isFull() then return end
      local message = read(name, messageId)
      local due = tonumber(message[5]) or math.huge
      if due > tonumber(now) then later = math.min(later, due) return end
      messages[#messages + 1], size = message, size + #message[8]
    end
  end
  local function ready(kind)
    return redis.call('ZRANGEBYSCORE', keyOf(kind, name, id), '-inf', now, 'LIMIT', 0, ${PAGE_MESSAGES})
  end
  takeWhileReady(ready('timers'))
  for _, sender in ipairs(ready('inbox')) do
    if isFull() then break end
    takeWhileReady(redis.call('LRANGE', laneOf(name, id, sender), 0, ${PAGE_MESSAGES - 1} - #messages))
  end
  bytes = bytes + size + #messages * ${ROW_SIZE}
  return { messages, isFull() and 0 or later < math.huge and later }
end
for i = 2, #ARGV, 2 do
  pages[#pages + 1] = readPage(ARGV[i], ARGV[i + 1])
  if bytes >= ${MAX_LOAD_SIZE} then break end
end
return pages
`);

export type PagesReply = [messages: MessageReply[], next: number | null][];

/** Takes the name, the `messageId`, the attempts, the time or an empty text, and the error of each. */
export const RECORD_FAILURES = /* @__PURE__ */ new Script(`${PRELUDE}
local recorded = {}
for i = 1, #ARGV, 5 do
  local name, messageId, attempts, due, reason = unpack(ARGV, i, i + 4)
  local key = keyOf('message', name, messageId)
  local id, before = unpack(redis.call('HMGET', key, 'id', 'attempts'))
  local isNext = id and (tonumber(before) or 0) == attempts - 1
  if isNext then
    redis.call('HSET', key, 'attempts', attempts, 'error', reason)
    setDue(name, messageId, due ~= '' and due)
  end
  recorded[#recorded + 1] = isNext and 1 or 0
end
rescore()
return recorded
`);

/** Takes the name, an id to begin after, and a limit. */
export const PARKED = /* @__PURE__ */ new Script(`${PRELUDE}
local name = ARGV[1]
local found = redis.call('ZRANGEBYLEX', keyOf('parked', name), '(' .. ARGV[2], '+', 'LIMIT', 0, ARGV[3])
for i, messageId in ipairs(found) do found[i] = read(name, messageId) end
return found
`);

/** Takes the name, the id, and a limit. */
export const WAITING = /* @__PURE__ */ new Script(`${PRELUDE}
local name, id, limit, found = ARGV[1], ARGV[2], tonumber(ARGV[3]), {}
local function take(command, key)
  if #found == limit then return end
  for _, messageId in ipairs(redis.call(command, key, 0, limit - #found - 1)) do
    found[#found + 1] = read(name, messageId)
  end
end
for _, sender in ipairs(redis.call('ZRANGE', keyOf('inbox', name, id), 0, limit - 1)) do
  take('LRANGE', laneOf(name, id, sender))
end
take('ZRANGE', keyOf('timers', name, id))
return found
`);

/** Takes `retry` or `discard`, the name and the `messageId`. Gives the receiver's id if it was parked. */
export const UNPARK = /* @__PURE__ */ new Script(`${PRELUDE}
local how, name, messageId = unpack(ARGV)
if not redis.call('ZSCORE', keyOf('parked', name), messageId) then return false end
local key = keyOf('message', name, messageId)
local id = redis.call('HGET', key, 'id')
if how == 'discard' then
  deleteMessage(name, messageId)
else
  redis.call('HDEL', key, 'attempts', 'error')
  setDue(name, messageId, '0')
end
rescore()
return id
`);
