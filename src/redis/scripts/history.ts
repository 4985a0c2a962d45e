/** Limits how long one script holds Redis. Every beat and every write goes on with the rest. */
const MAX_EXPIRIES_PER_SCRIPT = 2000;

/**
 * Lua for the events that streams keep for newcomers. It follows `CLOCK`.
 *
 * An event's id is the SHA-1 of its stream and params, and then its sequence number in 16 digits. So
 * in `historyIndex`, which is sorted by id, each history is one range with its oldest event first.
 * `history` has the events themselves by sequence number, and `historyExpiry` their ids by deadline.
 * Every limit drops a history's oldest events, so none is left with a hole.
 */
export const HISTORY = String.raw`
local historyBytes, maxHistoryBytes = unpack(redis.call('HMGET', meta, 'historyBytes', 'maxHistoryBytes'))
historyBytes, maxHistoryBytes = tonumber(historyBytes) or 0, tonumber(maxHistoryBytes) or math.huge

local function dropRecord(record)
  redis.call('ZREM', history, record)
  historyBytes = redis.call('HINCRBY', meta, 'historyBytes', digits(-#record))
end

local function dropId(id)
  redis.call('ZREM', historyIndex, id)
  redis.call('ZREM', historyExpiry, id)
end

local function dropEvent(id)
  local seq = string.sub(id, 41)
  for _, record in ipairs(redis.call('ZRANGEBYSCORE', history, seq, seq)) do dropRecord(record) end
  dropId(id)
end

local function keepEvent(message)
  local maxEvents, maxAge = string.match(message.limits, '(.*),(.*)')
  local digest = redis.sha1hex(message.audience)
  local id = string.format('%s%016d', digest, message.seq)
  local record = id .. '\t' .. digits(now) .. '\t' .. message.extra
  redis.call('ZADD', history, message.seq, record)
  historyBytes = redis.call('HINCRBY', meta, 'historyBytes', digits(#record))
  redis.call('ZADD', historyIndex, '0', id)
  if maxAge ~= '' then redis.call('ZADD', historyExpiry, now + maxAge, id) end
  if maxEvents == '' then return end
  local first, last = '[' .. digest, '[' .. id
  local excess = redis.call('ZLEXCOUNT', historyIndex, first, last) - maxEvents
  if excess <= 0 then return end
  for _, old in ipairs(redis.call('ZRANGEBYLEX', historyIndex, first, last, 'LIMIT', 0, digits(excess))) do
    dropEvent(old)
  end
end

-- Drops the events that have expired, and then the oldest of all until the rest fit in byteLimit.
local function trimHistory(byteLimit)
  local expired = redis.call('ZRANGEBYSCORE', historyExpiry, '-inf', digits(now), 'LIMIT', 0, ${MAX_EXPIRIES_PER_SCRIPT})
  for _, id in ipairs(expired) do
    for _, old in ipairs(redis.call('ZRANGEBYLEX', historyIndex, '[' .. string.sub(id, 1, 40), '(' .. id)) do
      dropEvent(old)
    end
    dropEvent(id)
  end
  while historyBytes > byteLimit do
    local oldest = redis.call('ZRANGE', history, 0, 0)[1]
    if not oldest then break end
    dropRecord(oldest)
    dropId(string.sub(oldest, 1, 56))
  end
end
`;
