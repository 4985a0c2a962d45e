import { randomHex } from '../../core/random-text.js';
import type { BackplaneNode } from '../../server/backplane.js';
import { channelLimits } from '../../server/options.js';
import { CLOCK } from '../script.js';
import { ChannelScript, CHECK_FORMAT, type Store } from '../store.js';

/** A place in a channel's order. */
export interface Position {
  readonly epoch: string;
  readonly seq: number;
}

export const NOWHERE: Position = { epoch: '', seq: 0 };

/** Whether a reader at `position` has read `target`, or never will. An epoch begins with its time. */
export function hasPassed(position: Position, target: Position): boolean {
  if (position.epoch === target.epoch) return position.seq >= target.seq;
  return !(parseInt(position.epoch) < parseInt(target.epoch));
}

/** Lua for the time at which an epoch began. */
export const BIRTH = `
local function birth(epoch) return tonumber(string.match(epoch or '', '^%d+')) or 0 end
`;

/** How long after a loss nodes may put their states back. */
const PUT_BACK_PERIOD = 3_600_000;

const JOIN = new ChannelScript(`${CHECK_FORMAT}${CLOCK}${BIRTH}
local random, known, seen, setLimit = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4]
local run = string.match(redis.call('INFO', 'server'), 'run_id:(%w+)')
local epoch, head, nextSeq, lastRun = unpack(redis.call('HMGET', meta, 'epoch', 'head', 'next', 'run'))

-- This trims nothing, but fails if the log could never be trimmed. As a first write that needs no
-- memory, it also lets the script through on a full Redis, which only a joined process can empty.
redis.call('XTRIM', log, 'MINID', 0)

local function beginEpoch()
  epoch = digits(math.max(now, birth(known) + 1, birth(epoch) + 1)) .. '-' .. random
  redis.call('UNLINK', log, sizes)
  redis.call('HSET', meta, 'epoch', epoch, 'count', 0, 'bytes', 0)
end

-- From here on, a node that knows more than Redis does now may put its states back.
local function invitePutBack()
  redis.call('UNLINK', changed)
  redis.call('SADD', changed, '')
  redis.call('PEXPIRE', changed, ${PUT_BACK_PERIOD})
  redis.call('HSET', meta, 'statesEpoch', epoch or '', 'statesHead', head or 0)
  redis.call('HDEL', meta, 'skipEpoch', 'skipAfter', 'skipTo')
end

if not epoch then
  redis.call('UNLINK', meta, states)
  redis.call('HSET', meta, 'head', 0, 'next', 1, 'run', run)
  invitePutBack()
  beginEpoch()
else
  if run ~= lastRun then
    -- This Redis may have lost its last writes. Skipping to the clock leaves their numbers unused.
    nextSeq = math.max(nextSeq, time[1] * 1000000 + time[2])
    invitePutBack()
    redis.call('HSET', meta, 'run', run, 'next', nextSeq,
      'skipEpoch', epoch, 'skipAfter', head, 'skipTo', nextSeq)
  end
  local skip = redis.call('HMGET', meta, 'skipEpoch', 'skipAfter', 'skipTo')
  local sawSkipped = known == skip[1] and seen > tonumber(skip[2]) and seen < tonumber(skip[3])
  if known == epoch and (sawSkipped or seen > tonumber(head)) or birth(known) > birth(epoch) then
    if skip[1] ~= epoch then invitePutBack() end
    beginEpoch()
  end
end

-- A process of the first release may have done the above, and it knows no streams. So their keys
-- are brought in line from what is stored, whoever stored it.
local streamsEpoch, writeEpoch, writeSeq =
  unpack(redis.call('HMGET', meta, 'streamsEpoch', 'streamWriteEpoch', 'streamWriteSeq'))
if not streamsEpoch then redis.call('UNLINK', streamStates) end
if streamsEpoch ~= epoch then
  -- Messages were lost between the epochs, so an older history would have a hole.
  redis.call('UNLINK', history, historyIndex, historyExpiry)
  redis.call('HSET', meta, 'streamsEpoch', epoch, 'historyBytes', 0)
end
local isNewInvitation = redis.call('EXISTS', changed) == 1 and redis.call('SADD', changed, 'streams') == 1
if isNewInvitation then
  redis.call('HSET', meta, 'streamStatesEpoch', writeEpoch or '', 'streamStatesHead', writeSeq or 0)
end

redis.call('SETNX', format, '1')
for i, name in ipairs({ 'maxMessages', 'maxBytes', 'maxAge', 'maxKeys', 'maxHistoryBytes' }) do
  redis.call(setLimit, meta, name, ARGV[4 + i])
end
return epoch
`);

export type StoreLimits = Pick<BackplaneNode, 'replay' | 'maxKeys' | 'maxHistoryBytes'>;

/**
 * Gives the epoch, and begins a new one if Redis is empty or has lost what the caller has `seen`.
 * Every connection calls it first. A node sets the limits, and a publisher leaves them.
 */
export async function join(store: Store, seen: Position, limits?: StoreLimits): Promise<string> {
  await store.connection.checkVersion();
  const { replay, maxKeys, maxHistoryBytes } = limits ?? channelLimits({});
  const finite = (value: number): string => String(Math.min(value, Number.MAX_SAFE_INTEGER));
  return store.run(JOIN, [
    randomHex(4),
    seen.epoch,
    finite(seen.seq),
    limits ? 'HSET' : 'HSETNX',
    ...[replay.maxMessages, replay.maxBytes, replay.maxAge, maxKeys, maxHistoryBytes].map(finite),
  ]);
}
