import { CLOCK } from '../script.js';

/** Begins the error of a script that failed after it had written to the log. */
export const PARTLY_WRITTEN = 'ERR A write stopped part-way: ';

/**
 * Lua that begins every script that changes the log, and ends it if the epoch in `ARGV[1]` is over.
 * It formats numbers itself, because Redis is slow at that and a lone message waits for it.
 */
export const LOG = `
local m = redis.call('HMGET', meta, 'epoch', 'head', 'next', 'count', 'bytes', 'maxMessages', 'maxBytes')
local epoch = m[1]
if epoch ~= ARGV[1] then return false end
local head, nextSeq, count, bytes, maxMessages, maxBytes = m[2], m[3], m[4] + 0, m[5] + 0, m[6] + 0, m[7] + 0

local function saveTotals()
  redis.call('HSET', meta, 'head', head, 'next', nextSeq, 'count', digits(count), 'bytes', digits(bytes))
end

-- Drops whole batches past maxAge, maxMessages or byteLimit. The last 64 are spared for a second,
-- so that a burst reaches the nodes that keep up.
local function trimLog(byteLimit)
  ${CLOCK}
  local maxAge, firstKept = tonumber(redis.call('HGET', meta, 'maxAge'))
  while true do
    local ms, n, messages, size = string.match(redis.call('LINDEX', sizes, 0) or '', '(%d+)-(%d+) (%d+) (%d+)')
    if not ms then break end
    local age = now - ms
    if age <= maxAge and count - messages < maxMessages and bytes - size < byteLimit then break end
    if age < 1000 and redis.call('LLEN', sizes) <= 64 then break end
    redis.call('LPOP', sizes)
    count, bytes, firstKept = count - messages, bytes - size, ms .. '-' .. (n + 1)
  end
  if not firstKept then return end
  saveTotals()
  redis.call('XTRIM', log, 'MINID', firstKept)
end
`;

/** Lua for the scripts that add to the log. It follows `LOG`. */
export const APPEND = `
local batchesDone = 0

local function append(from, lines, extras, messages)
  local id
  if messages > 0 then
    local fields = { 'epoch', epoch, 'after', head, 'seq', nextSeq, 'count', digits(messages), 'from', from, 'lines', lines }
    if extras ~= '' then fields[13], fields[14] = 'extras', extras end
    id = redis.call('XADD', log, '*', unpack(fields))
    head, nextSeq = digits(nextSeq + messages - 1), digits(nextSeq + messages)
  end
  batchesDone = batchesDone + 1
  if not id then return end
  redis.call('RPUSH', sizes, string.format('%s %d %d', id, messages, #lines + #extras))
  count, bytes = count + messages, bytes + #lines + #extras
end

-- Redis keeps the writes of a script that fails, so save must record how far work came in any case.
-- The first save shows that the second can succeed. It is also where a full Redis refuses, since
-- Redis checks its memory only at a script's first write. Gives an error reply, or nothing.
local function commit(save, work)
  save()
  local ok, problem = pcall(function()
    work()
    -- Nodes trim at every beat, so a write trims only where that falls short.
    if count > 1.25 * maxMessages or bytes > 1.25 * maxBytes then trimLog(maxBytes) end
  end)
  save()
  if ok then return end
  problem = type(problem) == 'table' and problem.err or tostring(problem)
  return redis.error_reply(batchesDone > 0 and '${PARTLY_WRITTEN}' .. problem or problem)
end
`;
