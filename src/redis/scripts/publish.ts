import { RECEIPT_LIFETIME } from '../../cluster/driver.js';
import { ChannelScript } from '../keys.js';
import { CLOCK } from '../script.js';
import { HISTORY } from './history.js';
import { APPEND, LOG } from './log.js';
import { STATES } from './states.js';

// The receipt says how many batches of a write are in the log. A repeat goes on after those.
const RECEIPT = `
local from, number, refused = ARGV[2], ARGV[3], 0
local lastNumber, lastDone, lastRefused = string.match(redis.call('GET', receipt) or '', '(%d+) (%d+) (%d+)')
if lastNumber == number then
  batchesDone, refused = tonumber(lastDone), tonumber(lastRefused)
elseif lastNumber and tonumber(lastNumber) > tonumber(number) then
  return redis.error_reply('ERR A later write came first.')
end
local firstArg = 4 + 3 * batchesDone

local function save()
  saveTotals()
  redis.call('SET', receipt, string.format('%s %d %d', number, batchesDone, refused), 'PX', '${RECEIPT_LIFETIME}')
end
`;

/** For writes of which Redis keeps nothing outside the log. It never looks into a batch. */
export const PUBLISH_EVENTS = new ChannelScript(
  `${LOG}${APPEND}${RECEIPT}
return commit(save, function()
  for i = firstArg, #ARGV, 3 do append(from, ARGV[i], ARGV[i + 1], tonumber(ARGV[i + 2])) end
end) or head .. ' 0'
`,
  ['meta', 'log', 'sizes', 'receipt'],
);

export const PUBLISH_ANY = new ChannelScript(
  `${LOG}${APPEND}${RECEIPT}${STATES}
local batches, onlyRetires, hasHistory = {}, true, false
for i = firstArg, #ARGV, 3 do
  batches[#batches + 1] = parseBatch(ARGV[i], ARGV[i + 1])
  for _, message in ipairs(batches[#batches]) do
    onlyRetires = onlyRetires and message.payload == ''
    hasHistory = hasHistory or message.limits ~= nil
  end
end

local function keepHistory(messages)
  ${CLOCK}${HISTORY}
  for _, message in ipairs(messages) do
    if message.limits then keepEvent(message) end
  end
  trimHistory(maxHistoryBytes)
end

-- Retiring keys is the way out of a Redis that is full of states. A first write that needs no
-- memory lets the rest of the script through.
if onlyRetires then redis.call('XTRIM', log, 'MINID', 0) end

return commit(save, function()
  for _, messages in ipairs(batches) do
    -- States come first, because storing them again after a failure does no harm.
    local kept, fields = keepStates(messages)
    if #fields > 0 and redis.call('EXISTS', changed) == 1 then
      redis.call('SADD', changed, unpack(fields))
      if redis.call('SCARD', changed) > 2 * maxKeys + 1000 then redis.call('UNLINK', changed) end
    end
    appendMessages(from, kept)
    refused = refused + #messages - #kept
    if hasHistory then keepHistory(kept) end
  end
end) or string.format('%s %d', head, refused)
`,
  [
    'meta',
    'log',
    'sizes',
    'receipt',
    'states',
    'streamStates',
    'changed',
    'history',
    'historyIndex',
    'historyExpiry',
  ],
);

// Dropping its own data is worth it only if the channel holds more than Redis is over by. A quarter
// more goes too, to leave room for the writes that wait.
export const MAKE_ROOM = new ChannelScript(`${LOG}${CLOCK}${HISTORY}
local memory = redis.call('INFO', 'memory')
local excess = math.max(0, string.match(memory, 'used_memory:(%d+)') - string.match(memory, 'maxmemory:(%d+)'))
local function stored() return count + redis.call('ZCARD', history) end
-- Redis needs about 100 bytes for a batch and 400 for an event of history, besides their text.
local own = bytes + 100 * redis.call('LLEN', sizes) + historyBytes + 400 * redis.call('ZCARD', history)
trimLog(maxBytes)
trimHistory(maxHistoryBytes)
if own <= excess then return 0 end
local before, share = stored(), 0.75 * (own - excess) / own
trimLog(bytes * share)
trimHistory(historyBytes * share)
return before - stored()
`);
