import type { Publication } from '../../server/feed/entry.js';
import { PLACEHOLDER, toBatches } from '../batch.js';
import { ChannelScript, type Store } from '../store.js';
import { BIRTH, type Position } from './join.js';
import { APPEND, LOG } from './log.js';
import { STATES } from './states.js';

// Nodes read one order, so the one that read furthest knows best, also of what was retired. Its
// states replace all others, except those that were published or retired since the loss. The first
// release knows no streams, so each of the two hashes has its own record of who read furthest.
const PUT_BACK = new ChannelScript(
  String.raw`${LOG}${APPEND}${STATES}${BIRTH}
local known, seen = ARGV[2], tonumber(ARGV[3])
local skipEpoch, skipTo = unpack(redis.call('HMGET', meta, 'skipEpoch', 'skipTo'))
if known == skipEpoch and seen >= tonumber(skipTo) then return 'done' end

-- For each hash of which this node knows more than Redis, the name of its record in meta.
local outdated = {}
for hash, name in pairs({ [states] = 'states', [streamStates] = 'streamStates' }) do
  local bestEpoch, bestSeq = unpack(redis.call('HMGET', meta, name .. 'Epoch', name .. 'Head'))
  if birth(known) > birth(bestEpoch) or known == bestEpoch and seen > tonumber(bestSeq) then
    outdated[hash] = name
  end
end
if not next(outdated) then return 'done' end
if redis.call('EXISTS', changed) == 0 then return 'late' end
if ARGV[4] == 'ask' then return 'wanted' end

local function retirementOf(hash, field)
  if hash == states then
    return string.find(field, '^[^\t\n]*\t[^\t\n]+$') and parseBatch('\t' .. field .. '\t\n', '')[1]
  end
  return string.find(field, '^[^\t\n]+\t[^\t\n]*\t[^\t\n]+$')
    and parseBatch('${PLACEHOLDER}\n', '\t\t\t' .. field .. '\t\n')[1]
end

local offered, updates, retirements = {}, {}, {}
for i = 5, #ARGV, 2 do
  for _, state in ipairs(parseBatch(ARGV[i], ARGV[i + 1])) do
    if outdated[state.hash] and redis.call('SISMEMBER', changed, state.field) == 0 then
      offered[state.field] = true
      local stored = string.match(redis.call('HGET', state.hash, state.field) or '', '\t(.*)')
      if (stored or '') ~= state.payload then updates[#updates + 1] = state end
    end
  end
end
for hash in pairs(outdated) do
  for _, field in ipairs(redis.call('HKEYS', hash)) do
    if not offered[field] and redis.call('SISMEMBER', changed, field) == 0 then
      retirements[#retirements + 1] = retirementOf(hash, field)
    end
  end
end

local refused = 0
return commit(saveTotals, function()
  for _, messages in ipairs({ retirements, updates }) do
    for i = 1, #messages, 256 do
      local batch = { unpack(messages, i, math.min(i + 255, #messages)) }
      local kept = keepStates(batch)
      appendMessages('', kept)
      refused = refused + #batch - #kept
    end
  end
  -- The records come last, so that a put-back that fails is tried again.
  if outdated[streamStates] then markStreamStates(head) end
  for _, name in pairs(outdated) do redis.call('HSET', meta, name .. 'Epoch', known, name .. 'Head', ARGV[3]) end
end) or refused > 0 and 'full' or 'done'
`,
);

/** `late`: Redis no longer knows which keys changed since. `full`: some were over `maxKeys`. */
export type PutBackOutcome = 'done' | 'late' | 'full';

/** Offers the states that a node had at `seen`. Gives `null` if `epoch` is over too. */
export async function putBack(
  store: Store,
  epoch: string,
  seen: Position,
  states: Iterable<Publication>,
): Promise<PutBackOutcome | null> {
  const offer = [epoch, seen.epoch, String(seen.seq)];
  const answer = await store.run<PutBackOutcome | 'wanted' | null>(PUT_BACK, [...offer, 'ask']);
  if (answer !== 'wanted') return answer;
  const batches = toBatches(states).flatMap(({ lines, extras }) => [lines, extras]);
  return store.run(PUT_BACK, [...offer, 'put', ...batches], store.connection.bulkTimeout);
}
