/*
 * The indexes of one name have two keys.
 * - `index` is a sorted set whose members are a term and then an id, all with one score, so that the
 *   ids of a term lie together and in order. The term `*` stands for every entity with a state. Saves
 *   keep this key only once it exists, and a review creates it with an empty member.
 * - `entries` is a hash from an id to JSON: for each index's key, `[schemaVersion, version, term]`.
 *
 * Each script but `SAVE` takes `index` as its key, and the name as its first argument.
 */
import { MAX_LOAD_SIZE } from '../../entities/stores/store.js';
import { Script } from '../script.js';
import { KEYS_IN_LUA } from './keys.js';

export const EVERY_STATE = '*';

/**
 * Lua that changes one entity's entries through `run`. It drops those whose schema version is below
 * `lowestKept`, and adds the `terms` if there are any.
 */
export const ENTRIES_IN_LUA = `
local function saveEntries(run, name, id, lowestKept, version, schemaVersion, terms)
  local index, entries = keyOf('index', name), keyOf('entries', name)
  local own = cjson.decode(redis.call('HGET', entries, id) or '{}')
  if terms and not next(own) then run('ZADD', index, 0, '${EVERY_STATE}' .. id) end
  local function set(key, entry)
    local before, term = own[key] and own[key][3] or '', entry and entry[3] or ''
    own[key] = entry
    if before == term then return end
    if before ~= '' then run('ZREM', index, before .. id) end
    if term ~= '' then run('ZADD', index, 0, term .. id) end
  end
  for key, entry in pairs(own) do
    if tonumber(entry[1]) < lowestKept then set(key, nil) end
  end
  for key, term in pairs(terms and cjson.decode(terms) or {}) do set(key, { schemaVersion, version, term }) end
  if next(own) then run('HSET', entries, id, cjson.encode(own)) else run('HDEL', entries, id) end
end
local function dropEntries(run, name, id)
  run('ZREM', keyOf('index', name), '${EVERY_STATE}' .. id)
  saveEntries(run, name, id, math.huge)
end
`;

// A key of another type is no entity, and must not keep the others from being found.
const PRELUDE = `${KEYS_IN_LUA}${ENTRIES_IN_LUA}
local index, name = KEYS[1], ARGV[1]
local function fieldOfState(id, field)
  local fields = redis.pcall('HMGET', keyOf('entity', name, id), field, 'expiresAt')
  return not fields[2] and fields[1]
end
local function endOf(term) return '(' .. term .. string.char(255) end
`;

/** Takes a term, the start of the range, and a limit. Gives the id and the data of each entity. */
export const FIND = /* @__PURE__ */ new Script(`${PRELUDE}
local term, from, left, found, bytes = ARGV[2], ARGV[3], tonumber(ARGV[4]), {}, 0
while left > 0 do
  local members = redis.call('ZRANGEBYLEX', index, from, endOf(term), 'LIMIT', 0, left)
  if #members == 0 then break end
  for _, member in ipairs(members) do
    local id = string.sub(member, #term + 1)
    local data = fieldOfState(id, 'data')
    if data then
      found[#found + 1], left, bytes = { id, data }, left - 1, bytes + #data
      if bytes >= ${MAX_LOAD_SIZE} then return found end
    end
    from = '(' .. member
  end
end
return found
`);

/** Takes a term. */
export const COUNT = /* @__PURE__ */ new Script(`${PRELUDE}
return redis.call('ZLEXCOUNT', index, '[' .. ARGV[2], endOf(ARGV[2]))
`);

/**
 * The first half of a review walks Redis's keys. It takes a cursor of SCAN, a count, a pattern and the
 * keys of the indexes. It gives the next cursor, how much it has mended, and the stale ids.
 */
export const REVIEW_ENTITIES = /* @__PURE__ */ new Script(`${PRELUDE}
local function add(member) return redis.call('ZSCORE', index, member) and 0 or redis.call('ZADD', index, 0, member) end
local mended, stale, start = add(''), {}, #keyOf('entity', name, '')
local cursor, keys = unpack(redis.call('SCAN', ARGV[2], 'COUNT', ARGV[3], 'MATCH', ARGV[4]))
for _, key in ipairs(keys) do
  local id = string.sub(key, start, -2)
  local version = fieldOfState(id, 'version')
  if version then
    mended = mended + add('${EVERY_STATE}' .. id)
    local own = ARGV[5] and cjson.decode(redis.call('HGET', keyOf('entries', name), id) or '{}')
    for i = 5, #ARGV do
      if (own[ARGV[i]] or {})[2] ~= version then stale[#stale + 1] = id break end
    end
  end
end
return { cursor, mended, stale }
`);

/**
 * The second half drops the entries of entities that were deleted without them. It takes the start of
 * the range and a count. It gives the start of the next range or nothing, and how much it has mended.
 */
export const REVIEW_ENTRIES = /* @__PURE__ */ new Script(`${PRELUDE}
local members = redis.call('ZRANGEBYLEX', index, ARGV[2], endOf('${EVERY_STATE}'), 'LIMIT', 0, ARGV[3])
local mended, last = 0, members[tonumber(ARGV[3])]
for _, member in ipairs(members) do
  local id = string.sub(member, 2)
  if not fieldOfState(id, 'version') then
    dropEntries(redis.call, name, id)
    mended = mended + 1
  end
end
return { last and '(' .. last or '', mended, {} }
`);

export type ReviewReply = [next: string, mended: number, stale: string[]];

/** Takes the id, the version, the schema version and the terms of each entity. */
export const REINDEX = /* @__PURE__ */ new Script(`${PRELUDE}
for i = 2, #ARGV, 4 do
  local id, version, schemaVersion, terms = unpack(ARGV, i, i + 3)
  if fieldOfState(id, 'version') == version then saveEntries(redis.call, name, id, 0, version, schemaVersion, terms) end
end
`);
