/*
 * The placement of one name has two keys. `nodes` is a sorted set of the nodes, by when each one's
 * lease ends on Redis's clock. `owners` is a hash from an entity's id to "node token". An entry
 * counts only while its node's lease lasts, so one renewal covers all of a node's entities.
 */
import { CLOCK, Script } from '../script.js';

const PRELUDE = `${CLOCK}
local nodes, owners, me = KEYS[1], KEYS[2], ARGV[1]
local known = {}
local function isLive(node)
  if known[node] == nil then known[node] = tonumber(redis.call('ZSCORE', nodes, node) or 0) > now end
  return known[node]
end
local function nodeOf(owner) return string.match(owner, '^%S+') end
`;

const CHECK_LEASE = `
if not isLive(me) then return redis.error_reply('ERR the lease of this node has run out') end
`;

const EXTEND = `
redis.call('ZADD', nodes, string.format('%d', now + ARGV[2]), me)
return { redis.call('ZREMRANGEBYSCORE', nodes, '-inf', now), redis.call('ZRANGE', nodes, 0, -1) }
`;

/** Takes the length of the lease, then this process's earlier names. Gives what `renew` gives. */
const join = /* @__PURE__ */ new Script(`${PRELUDE}
for i = 3, #ARGV do redis.call('ZADD', nodes, 0, ARGV[i]) end
local format = string.match(me, '^%d+')
for _, node in ipairs(redis.call('ZRANGEBYSCORE', nodes, now, '+inf')) do
  if string.match(node, '^%d+') ~= format then
    return redis.error_reply('ERR other nodes run a release of actorwire that this one cannot talk to')
  end
end
${EXTEND}`);

/** Takes the length of the lease. Gives how many dead nodes it has removed, and the live ones. */
const renew = /* @__PURE__ */ new Script(PRELUDE + CHECK_LEASE + EXTEND);

/** Takes a token and ids. Gives the owner of each. */
const claim = /* @__PURE__ */ new Script(`${PRELUDE}${CHECK_LEASE}
local found = {}
for i = 3, #ARGV do
  local owner = redis.call('HGET', owners, ARGV[i])
  if not owner or nodeOf(owner) == me or not isLive(nodeOf(owner)) then
    owner = me .. ' ' .. ARGV[2]
    redis.call('HSET', owners, ARGV[i], owner)
  end
  found[#found + 1] = owner
end
return found
`);

/** Takes ids. */
const release = /* @__PURE__ */ new Script(`${PRELUDE}
for i = 2, #ARGV do
  local owner = redis.call('HGET', owners, ARGV[i])
  if owner and nodeOf(owner) == me then redis.call('HDEL', owners, ARGV[i]) end
end
`);

/** Takes a cursor of HSCAN, removes the entries of dead nodes on that page, and gives the next cursor. */
const sweep = /* @__PURE__ */ new Script(`${PRELUDE}
local cursor, page = unpack(redis.call('HSCAN', owners, ARGV[2], 'COUNT', 1000))
for i = 1, #page, 2 do
  if not isLive(nodeOf(page[i + 1])) then redis.call('HDEL', owners, page[i]) end
end
return cursor
`);

/**
 * Takes a channel and a text, and gives whether it was published. The count that PUBLISH gives
 * would not do: it includes whoever listens by pattern, and in a cluster it leaves out other servers.
 */
const send = /* @__PURE__ */ new Script(`
if redis.call('PUBSUB', 'NUMSUB', ARGV[2])[2] == 0 then return 0 end
redis.call('PUBLISH', ARGV[2], ARGV[3])
return 1
`);

export const SCRIPTS = { join, renew, claim, release, sweep, send };
