/** Lua for the scripts that change states. It follows `APPEND`. cluster/log/batch.ts describes the columns. */
export const STATES = String.raw`
local maxKeys = tonumber(redis.call('HGET', meta, 'maxKeys'))

-- Splits a batch into messages. A broadcast state has the hash that keeps it, its field there, and
-- its payload. An event for a stream's history has its audience, and the limits as text.
local function parseBatch(lines, extras)
  local messages, nextExtra = {}, string.gmatch(extras, '([^\n]*)\n')
  local from = 1
  while from <= #lines do
    local stop = string.find(lines, '\n', from, true)
    local line, extra = string.sub(lines, from, stop - 1), nextExtra() or ''
    local message = { line = line, extra = extra }
    local _, last, limits, audience, key = string.find(extra, '^[^\t]*\t([^\t]*)\t\t([^\t]*\t[^\t]*)\t([^\t]*)\t')
    if not last then
      _, last, message.field = string.find(line, '^\t([^\t]*\t[^\t]+)\t')
      if last then message.hash, message.payload = states, string.sub(line, last + 1) end
    elseif key ~= '' then
      message.hash, message.field, message.payload = streamStates, audience .. '\t' .. key, string.sub(extra, last + 1)
    elseif limits ~= '' then
      message.audience, message.limits = audience, limits
    end
    messages[#messages + 1] = message
    from = stop + 1
  end
  return messages
end

-- Notes how far the streams' states go, which a process that joins needs after Redis has lost data.
local function markStreamStates(seq)
  redis.call('HSET', meta, 'streamWriteEpoch', epoch, 'streamWriteSeq', seq)
end

-- Makes each state the latest of its key. Gives the messages that fit under maxKeys, numbered, and
-- the fields that changed.
local function keepStates(messages)
  local kept, latest, lastStreamSeq = {}, { [states] = {}, [streamStates] = {} }
  local room = maxKeys - redis.call('HLEN', states) - redis.call('HLEN', streamStates)
  for _, message in ipairs(messages) do
    local hash, field, fits = message.hash, message.field, true
    message.seq = digits(nextSeq + #kept)
    if hash then
      local exists = latest[hash][field]
      if exists == nil then exists = redis.call('HEXISTS', hash, field) == 1 end
      if message.payload == '' then
        latest[hash][field] = false
        if exists then room = room + 1 end
      elseif exists or room > 0 then
        latest[hash][field] = message.seq .. '\t' .. message.payload
        if not exists then room = room - 1 end
      else
        fits = false
      end
      if fits and hash == streamStates then lastStreamSeq = message.seq end
    end
    if fits then kept[#kept + 1] = message end
  end
  local fields = {}
  for hash, values in pairs(latest) do
    for field, value in pairs(values) do
      if value then redis.call('HSET', hash, field, value) else redis.call('HDEL', hash, field) end
      fields[#fields + 1] = field
    end
  end
  if lastStreamSeq then markStreamStates(lastStreamSeq) end
  return kept, fields
end

local function appendMessages(from, messages)
  local lines, extras, hasExtras = {}, {}, false
  for i, message in ipairs(messages) do
    lines[i], extras[i] = message.line, message.extra
    hasExtras = hasExtras or message.extra ~= ''
  end
  append(from, table.concat(lines, '\n') .. '\n', hasExtras and table.concat(extras, '\n') .. '\n' or '', #messages)
end
`;
