import { CLOCK } from './script.js';

// A lone message waits for all of this, so it formats numbers itself: Redis is slow at that.
/** Lua that begins a script that changes the stream. It ends the script if the epoch is over. */
export const LOG = `
local m = redis.call('HMGET', meta, 'epoch', 'head', 'next', 'count', 'bytes', 'maxMessages', 'maxBytes')
local epoch = m[1]
if epoch ~= ARGV[1] then return false end
local head, nextSeq, count, bytes, maxMessages, maxBytes = m[2], m[3], m[4] + 0, m[5] + 0, m[6] + 0, m[7] + 0
local refused = 0

local function append(from, text, lines)
  if lines == 0 then return end
  local id = redis.call('XADD', stream, '*', 'epoch', epoch, 'after', head, 'seq', nextSeq,
    'count', digits(lines), 'from', from, 'lines', text)
  redis.call('RPUSH', sizes, string.format('%s %d %d', id, lines, #text))
  head, nextSeq = digits(nextSeq + lines - 1), digits(nextSeq + lines)
  count, bytes = count + lines, bytes + #text
end
`;

/** The last 64 batches are spared for a second, so that a burst reaches the nodes that keep up. */
export const TRIM = `${CLOCK}
local maxAge, last = tonumber(redis.call('HGET', meta, 'maxAge'))
while true do
  local ms, n, lines, size = string.match(redis.call('LINDEX', sizes, 0) or '', '(%d+)-(%d+) (%d+) (%d+)')
  if not ms then break end
  local age = now - ms
  if age <= maxAge and count - lines < maxMessages and bytes - size < maxBytes then break end
  if age < 1000 and redis.call('LLEN', sizes) <= 64 then break end
  redis.call('LPOP', sizes)
  count, bytes, last = count - lines, bytes - size, ms .. '-' .. (n + 1)
end
if last then
  redis.call('XTRIM', stream, 'MINID', last)
  redis.call('HSET', meta, 'count', count, 'bytes', bytes)
end
`;

/** Follows the last `append`. Nodes trim at every beat, so a write does only if that falls short. */
export const COMMIT = `
redis.call('HSET', meta, 'head', head, 'next', nextSeq, 'count', digits(count), 'bytes', digits(bytes))
if count > 1.25 * maxMessages or bytes > 1.25 * maxBytes then ${TRIM} end
`;
