import type { Publication } from '../../server/feed/entry.js';
import type { Store } from '../store.js';
import { Batch, toLine } from '../lines.js';
import type { Position } from '../position.js';
import { COMMIT, LOG } from './log.js';
import { CLOCK, ChannelScript } from './script.js';
import { STATES } from './states.js';

// Nodes read one order, so the one that read furthest knows best, also of what was retired. Its
// states replace all others, except those that were published or retired since the loss.
const PUT_BACK = new ChannelScript(
  String.raw`${LOG}${STATES}${CLOCK}
local known, seen = ARGV[2], tonumber(ARGV[3])
local statesEpoch, statesHead, skipEpoch, skipTo =
  unpack(redis.call('HMGET', meta, 'statesEpoch', 'statesHead', 'skipEpoch', 'skipTo'))
local knowsMore = birth(known) > birth(statesEpoch) or known == statesEpoch and seen > tonumber(statesHead)
if not knowsMore or known == skipEpoch and seen >= tonumber(skipTo) then return 'done' end
if redis.call('EXISTS', changed) == 0 then return 'late' end
if #ARGV == 3 then return 'wanted' end

redis.call('HSET', meta, 'statesEpoch', known, 'statesHead', seen)
local offered, updates, retirements = {}, {}, {}
for i = 4, #ARGV do
  eachLine(ARGV[i], function(line, slot, payload)
    offered[slot] = true
    if redis.call('SISMEMBER', changed, slot) == 1 then return end
    local kept = string.match(redis.call('HGET', states, slot) or '', '\t(.*)')
    if kept ~= payload then updates[#updates + 1] = line end
  end)
end
for _, slot in ipairs(redis.call('HKEYS', states)) do
  local isKey = string.find(slot, '^[^\t\n]*\t[^\t\n]+$')
  if isKey and not offered[slot] and redis.call('SISMEMBER', changed, slot) == 0 then
    retirements[#retirements + 1] = '\t' .. slot .. '\t\n'
  end
end
for _, lines in ipairs({ retirements, updates }) do
  for i = 1, #lines, 256 do
    append('', keepStates(table.concat(lines, '', i, math.min(i + 255, #lines))))
  end
end
${COMMIT}
return refused > 0 and 'full' or 'done'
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
  const answer = await store.run<PutBackOutcome | 'wanted' | null>(PUT_BACK, offer);
  if (answer !== 'wanted') return answer;
  let batch = new Batch();
  const batches = [batch];
  for (const state of states) {
    if (batch.isFull) batches.push((batch = new Batch()));
    batch.add(toLine(state));
  }
  const args = [...offer, ...batches.map(({ text }) => text)];
  return store.run(PUT_BACK, args, store.connection.bulkTimeout);
}
