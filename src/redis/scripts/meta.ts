import { TRACKING_PERIOD } from '../../cluster/driver.js';
import { ChannelScript, CHECK_FORMAT } from '../keys.js';
import { Script } from '../script.js';

/** Lua for the two halves of a `MetaChange`. */
export const META_CHANGE = `
local function isAsExpected(change)
  for name, value in pairs(change.expect) do
    if (redis.call('HGET', meta, name) or '') ~= value then return false end
  end
  return true
end

local function setFields(change)
  local lastSeq, fields = redis.call('HGET', meta, 'head') or '0', {}
  for name, value in pairs(change.set) do
    if value == cjson.null then
      redis.call('HDEL', meta, name)
    else
      fields[#fields + 1] = name
      fields[#fields + 1] = (string.gsub(value, '%$head', function() return lastSeq end))
    end
  end
  if #fields > 0 then redis.call('HSET', meta, unpack(fields)) end
end
`;

// The set `changed` exists while keys are tracked, and its member `streams` is the mark.
export const INSPECT = new ChannelScript(`${CHECK_FORMAT}
local time = redis.call('TIME')
local tracking = redis.call('EXISTS', changed) == 0 and 'off'
  or redis.call('SISMEMBER', changed, 'streams') == 0 and 'unmarked' or 'marked'
local run = string.match(redis.call('INFO', 'server'), 'run_id:(%w+)')
return { redis.call('HGETALL', meta), run, digits(time[1] * 1000000 + time[2]), tracking }
`);

export const AMEND = new ChannelScript(`${CHECK_FORMAT}${META_CHANGE}
local amendment = cjson.decode(ARGV[1])
if not isAsExpected(amendment) then return 0 end

-- This trims nothing, but fails if the log could never be trimmed. As a first write that needs no
-- memory, it also lets the script through on a full Redis, which only a joined process can empty.
redis.call('XTRIM', log, 'MINID', 0)

local keysOf = {
  meta = { meta }, log = { log, sizes }, states = { states }, streamStates = { streamStates },
  history = { history, historyIndex, historyExpiry }, changed = { changed },
}
for _, part in ipairs(amendment.empty) do
  redis.call('UNLINK', unpack(keysOf[part]))
  if part == 'changed' then
    redis.call('SADD', changed, '')
    redis.call('PEXPIRE', changed, ${TRACKING_PERIOD})
  end
end
setFields(amendment)
if redis.call('EXISTS', changed) == 1 then redis.call('SADD', changed, 'streams') end
for name, value in pairs(amendment.setIfAbsent) do redis.call('HSETNX', meta, name, value) end
redis.call('SETNX', format, '1')
return 1
`);

/** Takes commands as JSON, and gives their replies. */
export const READ_AT_ONCE = new Script(`
local replies = {}
for i, command in ipairs(cjson.decode(ARGV[1])) do replies[i] = redis.call(unpack(command)) end
return replies
`);
