import { ChannelScript } from '../keys.js';
import { APPEND, LOG } from './log.js';
import { META_CHANGE } from './meta.js';
import { STATES } from './states.js';

export const PUT_BACK = new ChannelScript(`${LOG}${APPEND}${STATES}${META_CHANGE}
local change = cjson.decode(ARGV[2])
if not isAsExpected(change) or redis.call('EXISTS', changed) == 0 then return false end

local refused = 0
return commit(saveTotals, function()
  for i = 3, #ARGV, 2 do
    local unchanged = {}
    for _, state in ipairs(parseBatch(ARGV[i], ARGV[i + 1])) do
      if redis.call('SISMEMBER', changed, state.field) == 0 then unchanged[#unchanged + 1] = state end
    end
    local kept = keepStates(unchanged)
    appendMessages('', kept)
    refused = refused + #unchanged - #kept
  end
  -- The meta changes last, so that a put-back that fails is tried again.
  saveTotals()
  if change.set.streamStatesHead then markStreamStates(head) end
  setFields(change)
end) or refused
`);
