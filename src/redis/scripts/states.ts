/** Lua for the scripts that change states. It follows `LOG`. */
export const STATES = String.raw`
local maxKeys = tonumber(redis.call('HGET', meta, 'maxKeys'))

-- Calls visit(line, slot, payload) for each line. Only a broadcast with a key has a slot.
local function eachLine(text, visit)
  local from = 1
  while from <= #text do
    local stop = string.find(text, '\n', from, true)
    local _, tab, slot = string.find(text, '^\t([^\t]*\t[^\t]+)\t', from)
    visit(string.sub(text, from, stop), slot, slot and string.sub(text, tab + 1, stop - 1))
    from = stop + 1
  end
end

-- Makes each line the latest of its key. Gives the lines that fit under maxKeys, and their slots.
local function keepStates(text)
  local lines, latest = {}, {}
  local room = maxKeys - redis.call('HLEN', states)
  eachLine(text, function(line, slot, payload)
    if slot then
      local exists = latest[slot]
      if exists == nil then exists = redis.call('HEXISTS', states, slot) == 1 end
      if payload == '' then
        latest[slot] = false
        if exists then room = room + 1 end
      elseif exists or room > 0 then
        latest[slot] = digits(nextSeq + #lines) .. '\t' .. payload
        if not exists then room = room - 1 end
      else
        refused = refused + 1
        return
      end
    end
    lines[#lines + 1] = line
  end)
  local slots = {}
  for slot, state in pairs(latest) do
    if state then redis.call('HSET', states, slot, state) else redis.call('HDEL', states, slot) end
    slots[#slots + 1] = slot
  end
  return table.concat(lines), #lines, slots
end
`;
