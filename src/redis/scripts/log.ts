/** Lua for the scripts that change the stream. They end with `commit()`. */
export const LOG = String.raw`
local m = redis.call('HMGET', meta,
  'epoch', 'head', 'next', 'count', 'bytes', 'maxMessages', 'maxBytes', 'maxAge', 'maxKeys')
local epoch = m[1]
if epoch ~= ARGV[1] then return false end
for i = 2, #m do m[i] = tonumber(m[i]) end
local head, nextSeq, count, bytes, maxMessages, maxBytes, maxAge, maxKeys = unpack(m, 2)
local countBefore, headBefore, refused = count, head, 0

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

local function append(from, text, lines)
  if lines == 0 then return end
  local id = redis.call('XADD', stream, '*',
    'epoch', epoch, 'after', head, 'seq', nextSeq, 'count', lines, 'from', from, 'lines', text)
  redis.call('RPUSH', sizes, id .. ' ' .. lines .. ' ' .. #text)
  nextSeq = nextSeq + lines
  head, count, bytes = nextSeq - 1, count + lines, bytes + #text
end

-- The last 64 batches are spared for a second, so that a burst reaches the nodes that keep up.
local function trim()
  local last
  while true do
    local ms, n, lines, size = string.match(redis.call('LINDEX', sizes, 0) or '', '(%d+)-(%d+) (%d+) (%d+)')
    if not ms then break end
    local age = now - ms
    if age <= maxAge and count - lines < maxMessages and bytes - size < maxBytes then break end
    if age < 1000 and redis.call('LLEN', sizes) <= 64 then break end
    redis.call('LPOP', sizes)
    count, bytes, last = count - lines, bytes - size, ms .. '-' .. (n + 1)
  end
  if last then redis.call('XTRIM', stream, 'MINID', last) end
end

local function commit()
  trim()
  if count == countBefore and head == headBefore then return end
  redis.call('HSET', meta, 'head', head, 'next', nextSeq, 'count', count, 'bytes', bytes)
end
`;
