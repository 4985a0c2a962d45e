/*
 * The scripts by which nodes know of each other. Every node has a lease in `nodes`, beside the version
 * of its peers. A node that hears changes of access is also in `members`, where it stays after its
 * lease has run out, since a node that is cut off from Redis may still have clients.
 */
import {
  ACCESS_LIFETIME,
  MAIL_LIFETIME,
  MAX_ACCESS_CHANGES,
  MAX_MAIL,
} from '../../cluster/driver.js';
import { ChannelScript, CHECK_FORMAT } from '../keys.js';
import { CLOCK, Script } from '../script.js';
import { HISTORY } from './history.js';
import { LOG } from './log.js';

// A field of `members` is `silentAt deadAt`, and silentAt is 0 once the node has closed.
const MEMBERS = `
local function setMember(node, silentAt, lifetime)
  if string.find(redis.call('HGET', members, node) or '', '^0 ') then return end
  redis.call('HSET', members, node, string.format('%d %d', silentAt, now + lifetime))
end

-- Calls visit(node, first, second) with the two numbers of each field, and deletes those it refuses.
local function sweep(hash, visit)
  local all = redis.call('HGETALL', hash)
  for i = 1, #all, 2 do
    local first, second = string.match(all[i + 1], '^(%d+) (%d+)$')
    if not (first and visit(all[i], tonumber(first), tonumber(second))) then redis.call('HDEL', hash, all[i]) end
  end
end

-- Forgets the nodes whose time is up, and gives the rest as a Roll.
local function callRoll()
  local leaseEnds, versions = {}, {}
  sweep(members, function(node, silentAt, deadAt)
    if deadAt > now then leaseEnds[#leaseEnds + 1] = { node, silentAt } end
    return deadAt > now
  end)
  sweep(nodes, function(node, expiry, version)
    if expiry > now then versions[#versions + 1] = { node, version } end
    return expiry > now
  end)
  return { now, leaseEnds, versions }
end
`;

// Each of these scripts first makes a write that needs no memory, so a full Redis lets it through.
export const BEAT = new ChannelScript(`${CHECK_FORMAT}${LOG}${CLOCK}${HISTORY}${MEMBERS}
local self, lease, lifetime = ARGV[2], ARGV[3], ARGV[4]
if redis.call('PEXPIRE', peers, lease) == 1 then
  redis.call('HSET', nodes, self, digits(now + lease) .. ' ' .. redis.call('HGET', peers, 'version'))
end
setMember(self, now + lease, lifetime)
trimLog(maxBytes)
trimHistory(maxHistoryBytes)
local lastAccess, lineage = unpack(redis.call('HMGET', meta, 'lastAccess', 'streamStatesLineage'))
return { tonumber(head), lastAccess or '0-0', lineage or '', callRoll() }
`);

export const ANNOUNCE = new ChannelScript(String.raw`${CHECK_FORMAT}${CLOCK}${MEMBERS}
local self, lease, lifetime = ARGV[1], ARGV[2], ARGV[3]
local number, isWhole, text = tonumber(ARGV[4]), ARGV[5] == 'true', ARGV[6]
local kept = tonumber(redis.call('HGET', peers, 'version')) or -1
if kept >= number or not isWhole and kept ~= number - 1 then return 0 end

if isWhole then redis.call('UNLINK', peers) else redis.call('PEXPIRE', peers, lease) end
setMember(self, now + lease, lifetime)
redis.call('HSET', nodes, self, digits(now + lease) .. ' ' .. number)
for field, value in string.gmatch(text, '([^\n]*)\t([^\t\n]*)\n') do
  if value == '' then redis.call('HDEL', peers, field) else redis.call('HSET', peers, field, value) end
end
redis.call('HSET', peers, 'version', number)
redis.call('PEXPIRE', peers, lease)
local entry = { 'node', self, 'version', number }
if not isWhole then entry[5], entry[6] = 'lines', text end
redis.call('XADD', presence, 'MAXLEN', 256, '*', unpack(entry))
redis.call('PEXPIRE', presence, lease)
return 1
`);

export const MARK_CLOSED = new ChannelScript(`${CHECK_FORMAT}${CLOCK}${MEMBERS}
redis.call('HDEL', members, ARGV[1])
setMember(ARGV[1], 0, ARGV[3])
`);

export const ADD_ACCESS_CHANGE = new ChannelScript(`${CHECK_FORMAT}${CLOCK}${MEMBERS}
redis.call('XTRIM', access, 'MINID', digits(now - ${ACCESS_LIFETIME}))
local after = redis.call('HGET', meta, 'lastAccess') or '0-0'
local id = redis.call('XADD', access, 'MAXLEN', ${MAX_ACCESS_CHANGES}, '*',
  'after', after, 'from', ARGV[1], 'number', ARGV[2], 'type', ARGV[3], 'identityKey', ARGV[4])
redis.call('HSET', meta, 'lastAccess', id)
redis.call('PEXPIRE', access, ${ACCESS_LIFETIME})
return callRoll()
`);

export const ANSWER = new Script(`
redis.call('PEXPIRE', KEYS[1], 60000)
redis.call('RPUSH', KEYS[1], ARGV[1])
redis.call('PEXPIRE', KEYS[1], 60000)
`);

// A client names the node, so only a member gets mail. Later mail must not keep a dead node's alive.
export const ADD_MAIL = new Script(`
local members, mail = unpack(KEYS)
if redis.call('HEXISTS', members, ARGV[1]) == 0 or redis.call('LLEN', mail) >= ${MAX_MAIL} then return 0 end
redis.call('LTRIM', mail, 0, -1)
if redis.call('RPUSH', mail, ARGV[2]) == 1 then redis.call('PEXPIRE', mail, ${MAIL_LIFETIME}) end
return 1
`);
