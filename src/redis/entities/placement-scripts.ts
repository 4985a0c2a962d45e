/*
 * The placement of one name has three keys.
 * - `nodes` is a sorted set of the nodes, by when each one's lease ends on Redis's clock.
 * - `owners` is a hash from an entity's id to "node token", or to "node token inherited". An entry
 *   counts only while its node's lease lasts, so one renewal covers all of a node's entities. The
 *   entry of an abandoned entity is "- time", which names no live node and is kept until that time.
 * - `meta` is a hash of `epoch`, which is new whenever Redis may have lost data, the `server` on which
 *   that began, `doubtUntil`, before which every claim is inherited, and `sweepAt`.
 *
 * Each script but `send` takes its node's name first, and then how long to remember abandoned entities.
 */
import { OFFERED } from '../../entities/cluster/placement.js';
import { CLOCK } from '../script.js';

// A full Redis refuses a script only at its first write, and never a deletion. So these scripts begin
// with one. They add only a few bytes for each running entity, and no entity can be deleted without them.
const PRELUDE = `${CLOCK}
local nodes, owners, meta, me = KEYS[1], KEYS[2], KEYS[3], ARGV[1]
local forgetAt = string.format('%d', now + ARGV[2])
redis.call('HDEL', meta, '')
local known = {}
local function isLive(node)
  if known[node] == nil then known[node] = tonumber(redis.call('ZSCORE', nodes, node) or 0) > now end
  return known[node]
end
local function liveNodes() return redis.call('ZRANGEBYSCORE', nodes, string.format('(%d', now), '+inf') end
local function nodeOf(owner) return string.match(owner, '^%S*') end
local function isMine(id) return nodeOf(redis.call('HGET', owners, id) or '') == me end
local function abandon(id)
  redis.call('HSET', owners, id, '- ' .. forgetAt)
  redis.call('HSETNX', meta, 'sweepAt', forgetAt)
end
local function doubt() redis.call('HSET', meta, 'doubtUntil', forgetAt) end
`;

// A node whose name has no revision erases the entries of dead nodes, and takes them over unmarked.
const DOUBT_BESIDE_FORGETFUL_NODES = `
local live = liveNodes()
for _, node in ipairs(live) do
  if not string.match(node, '^%d+%.%d+%.') then doubt() end
end
`;

const CHECK_LEASE = `
if not isLive(me) then return redis.error_reply('ERR the lease of this node has run out') end
`;

const EXTEND = `
redis.call('ZADD', nodes, string.format('%d', now + ARGV[3]), me)
${DOUBT_BESIDE_FORGETFUL_NODES}
local isSweepDue = (tonumber(redis.call('HGET', meta, 'sweepAt')) or math.huge) <= now
if isSweepDue then redis.call('HDEL', meta, 'sweepAt') end
if redis.call('ZREMRANGEBYSCORE', nodes, '-inf', now) > 0 then isSweepDue = true end
return { isSweepDue and 1 or 0, live, redis.call('HGET', meta, 'epoch') or '' }
`;

/**
 * Takes the length of the lease, and the name and epoch of this process's last session, if it had
 * one. Gives what `renew` gives. A user who may not run INFO misses only a restart from a snapshot.
 */
const join = `${PRELUDE}
if ARGV[4] then redis.call('ZADD', nodes, 0, ARGV[4]) end
local format = string.match(me, '^%d+')
for _, node in ipairs(liveNodes()) do
  if string.match(node, '^%d+') ~= format then
    return redis.error_reply('ERR other nodes run a release of actorwire that this one cannot talk to')
  end
end
local info = redis.pcall('INFO', 'server')
local server = type(info) == 'string' and string.match(info, 'run_id:(%x+)')
local epoch, lastServer = unpack(redis.call('HMGET', meta, 'epoch', 'server'))
local hasRestarted = server and lastServer and server ~= lastServer
if hasRestarted or (ARGV[5] and ARGV[5] ~= epoch) then doubt() end
if hasRestarted or not epoch then redis.call('HSET', meta, 'epoch', me) end
if server then redis.call('HSET', meta, 'server', server) end
${EXTEND}`;

/** Takes the length of the lease. Gives whether to sweep, the live nodes, and the epoch. */
const renew = PRELUDE + CHECK_LEASE + EXTEND;

/** Takes a token and ids. Gives the entry of each. */
const claim = `${PRELUDE}${CHECK_LEASE}${DOUBT_BESIDE_FORGETFUL_NODES}
local isInDoubt = (tonumber(redis.call('HGET', meta, 'doubtUntil')) or 0) > now
local found = {}
for i = 4, #ARGV do
  local owner = redis.call('HGET', owners, ARGV[i])
  local node = owner and nodeOf(owner)
  if not owner or node == me or not isLive(node) then
    local isInherited = isInDoubt or (owner and (node ~= me or string.match(owner, ' .* inherited$')))
    owner = me .. ' ' .. ARGV[3] .. (isInherited and ' inherited' or '')
    redis.call('HSET', owners, ARGV[i], owner)
  end
  found[#found + 1] = owner
end
return found
`;

/** Takes an id. Gives its owner, or an empty text if it has no live one. */
const ownerOf = `${PRELUDE}
local node = nodeOf(redis.call('HGET', owners, ARGV[3]) or '')
return isLive(node) and node or ''
`;

/** Takes the heir or an empty text, and ids. */
const release = `${PRELUDE}
local offer = isLive(ARGV[3]) and ARGV[3] .. ' ${OFFERED}'
for i = 4, #ARGV do
  if isMine(ARGV[i]) then
    if offer then redis.call('HSET', owners, ARGV[i], offer) else redis.call('HDEL', owners, ARGV[i]) end
  end
end
`;

/** Takes ids. */
const abandon = `${PRELUDE}
for i = 3, #ARGV do
  if isMine(ARGV[i]) then abandon(ARGV[i]) end
end
`;

/**
 * Takes a cursor of HSCAN, and gives the next. On that page, it marks the entities of dead nodes as
 * abandoned, and removes the marks whose time is up.
 */
const sweep = `${PRELUDE}
local cursor, page = unpack(redis.call('HSCAN', owners, ARGV[3], 'COUNT', 1000))
for i = 1, #page, 2 do
  local keptUntil = string.match(page[i + 1], '^%- (%d+)$')
  if not keptUntil then
    if not isLive(nodeOf(page[i + 1])) then abandon(page[i]) end
  elseif tonumber(keptUntil) <= now then
    redis.call('HDEL', owners, page[i])
  else
    redis.call('HSETNX', meta, 'sweepAt', forgetAt)
  end
end
return cursor
`;

/**
 * Takes a channel and a text, and gives whether it was published. The count that PUBLISH gives
 * would not do: it includes whoever listens by pattern, and in a cluster it leaves out other servers.
 */
const send = `
if redis.call('PUBSUB', 'NUMSUB', ARGV[1])[2] == 0 then return 0 end
redis.call('PUBLISH', ARGV[1], ARGV[2])
return 1
`;

export const SCRIPTS = { join, renew, claim, ownerOf, release, abandon, sweep, send };
