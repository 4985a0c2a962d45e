/*
 * The scripts by which nodes know of each other. Every node has a lease in `nodes`, beside the version
 * of its peers. A node that hears changes of access is also in `members`, where it stays after its
 * lease has run out, since a node that is cut off from Redis may still have clients.
 */
import type { AccessChange } from '../../server/backplane.js';
import { toColumn } from '../batch.js';
import { CLOCK, Script } from '../script.js';
import { ChannelScript, CHECK_FORMAT, type Store } from '../store.js';
import { HISTORY } from './history.js';
import { LOG } from './log.js';

/** A node that is not heard from for this many leases is taken for dead. */
export const LEASES_UNTIL_DEAD = 6;

/** How long Redis keeps a change of access for nodes that are away, and how many at most. */
const ACCESS_LIFETIME = 3_600_000;
export const MAX_ACCESS_CHANGES = 10_000;

/** `silent`: its lease has run out. `deaf`: it runs the first release, which reads no change of access. */
export type NodeStatus = 'live' | 'silent' | 'closed' | 'deaf';

// A field of `members` is `silentAt deadAt`, and silentAt is 0 once the node has closed.
const MEMBERS = `
local function setMember(node, silentAt, lease)
  if string.find(redis.call('HGET', members, node) or '', '^0 ') then return end
  redis.call('HSET', members, node, string.format('%d %d', silentAt, now + ${LEASES_UNTIL_DEAD} * lease))
end

-- Calls visit(node, first, second) with the two numbers of each field, and deletes those it refuses.
local function sweep(hash, visit)
  local all = redis.call('HGETALL', hash)
  for i = 1, #all, 2 do
    local first, second = string.match(all[i + 1], '^(%d+) (%d+)$')
    if not (first and visit(all[i], tonumber(first), tonumber(second))) then redis.call('HDEL', hash, all[i]) end
  end
end

-- Gives the status of every node, and the version of the peers of those with a lease.
local function listNodes()
  local statuses, versions, isMember = {}, {}, {}
  sweep(members, function(node, silentAt, deadAt)
    if deadAt <= now then return false end
    isMember[node] = true
    statuses[#statuses + 1] = { node, silentAt == 0 and 'closed' or silentAt > now and 'live' or 'silent' }
    return true
  end)
  sweep(nodes, function(node, expiry, version)
    if expiry <= now then return false end
    versions[#versions + 1] = { node, version }
    if not isMember[node] then statuses[#statuses + 1] = { node, 'deaf' } end
    return true
  end)
  return statuses, versions
end
`;

// Each of these scripts first makes a write that needs no memory, so a full Redis lets it through.
const BEAT = new ChannelScript(`${CHECK_FORMAT}${LOG}${CLOCK}${HISTORY}${MEMBERS}
local self, lease = ARGV[2], ARGV[3]
if redis.call('PEXPIRE', peers, lease) == 1 then
  redis.call('HSET', nodes, self, digits(now + lease) .. ' ' .. redis.call('HGET', peers, 'version'))
end
setMember(self, now + lease, lease)
trimLog(maxBytes)
trimHistory(maxHistoryBytes)
local statuses, versions = listNodes()
return { tonumber(head), now, redis.call('HGET', meta, 'lastAccess') or '0-0', statuses, versions }
`);

export interface Heartbeat {
  readonly head: number;
  /** Redis's own time. */
  readonly now: number;
  /** The id of the last change of access. */
  readonly lastAccess: string;
  readonly statuses: ReadonlyMap<string, NodeStatus>;
  /** The version of the peers of each node that has a lease. */
  readonly versions: ReadonlyMap<string, number>;
}

/** Renews this node's lease, and trims what has aged. Gives `undefined` if the epoch is over. */
export async function beat(
  store: Store,
  epoch: string,
  lease: number,
): Promise<Heartbeat | undefined> {
  type Reply = [number, number, string, [string, NodeStatus][], [string, number][]];
  const reply = await store.run<Reply | null>(BEAT, [epoch, store.keys.self, String(lease)]);
  if (!reply) return undefined;
  const [head, now, lastAccess, statuses, versions] = reply;
  return { head, now, lastAccess, statuses: new Map(statuses), versions: new Map(versions) };
}

const ANNOUNCE = new ChannelScript(String.raw`${CHECK_FORMAT}${CLOCK}${MEMBERS}
local self, lease, number, isWhole, text = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4] == 'true', ARGV[5]
local kept = tonumber(redis.call('HGET', peers, 'version')) or -1
if kept >= number or not isWhole and kept ~= number - 1 then return 0 end

if isWhole then redis.call('UNLINK', peers) else redis.call('PEXPIRE', peers, lease) end
setMember(self, now + lease, lease)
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

export interface Announcement {
  readonly version: number;
  /** The lines are all of the node's peers, not the changes since the last version. */
  readonly isWhole: boolean;
  readonly lines: string;
}

/** Stores a version of this node's peers. Gives false if Redis lacks the one before it. */
export async function announce(
  store: Store,
  lease: number,
  { version, isWhole, lines }: Announcement,
): Promise<boolean> {
  const args = [store.keys.self, String(lease), String(version), String(isWhole), lines];
  const timeout = isWhole && lines.length > 2 ** 20 ? store.connection.bulkTimeout : undefined;
  return (await store.run<number>(ANNOUNCE, args, timeout)) === 1;
}

const MARK_CLOSED = new ChannelScript(`${CHECK_FORMAT}${CLOCK}${MEMBERS}
redis.call('HDEL', members, ARGV[1])
setMember(ARGV[1], 0, ARGV[2])
`);

/** Tells the other nodes not to wait for this one. */
export function markClosed(store: Store, lease: number): Promise<unknown> {
  return store.run(MARK_CLOSED, [store.keys.self, String(lease)]);
}

const ADD_ACCESS_CHANGE = new ChannelScript(`${CHECK_FORMAT}${CLOCK}${MEMBERS}
redis.call('XTRIM', access, 'MINID', digits(now - ${ACCESS_LIFETIME}))
local after = redis.call('HGET', meta, 'lastAccess') or '0-0'
local id = redis.call('XADD', access, 'MAXLEN', ${MAX_ACCESS_CHANGES}, '*',
  'after', after, 'from', ARGV[1], 'number', ARGV[2], 'type', ARGV[3], 'identityKey', ARGV[4])
redis.call('HSET', meta, 'lastAccess', id)
redis.call('PEXPIRE', access, ${ACCESS_LIFETIME})
return (listNodes())
`);

/** Stores a change of access for the other nodes to read. Gives the status of every node. */
export function addAccessChange(
  store: Store,
  number: number,
  { type, identityKey }: AccessChange,
): Promise<[string, NodeStatus][]> {
  const args = [store.keys.self, String(number), type, toColumn(identityKey)];
  return store.run(ADD_ACCESS_CHANGE, args);
}

const ANSWER = new Script(`
redis.call('PEXPIRE', KEYS[1], 60000)
redis.call('RPUSH', KEYS[1], ARGV[1])
redis.call('PEXPIRE', KEYS[1], 60000)
`);

/** Leaves an answer for the node that asked for a change of access. */
export function addAnswer(store: Store, node: string, answer: string): Promise<unknown> {
  return store.connection.run(ANSWER, [store.keys.answersOf(node)], [answer]);
}
