import { randomBytes } from 'node:crypto';
import type { BackplaneNode } from '../../server/backplane.js';
import { channelLimits } from '../../server/options.js';
import type { Store } from '../store.js';
import type { Position } from '../position.js';
import { CHECK_FORMAT, CLOCK, ChannelScript } from './script.js';

/** How long after a loss nodes may put their states back. */
const PUT_BACK_PERIOD = 3_600_000;

const JOIN = new ChannelScript(`${CHECK_FORMAT}${CLOCK}
local random, known, seen, setLimit = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4]
local run = string.match(redis.call('INFO', 'server'), 'run_id:(%w+)')
local epoch, head, nextSeq, lastRun = unpack(redis.call('HMGET', meta, 'epoch', 'head', 'next', 'run'))

local function beginEpoch()
  epoch = digits(math.max(now, birth(known) + 1, birth(epoch or '') + 1)) .. '-' .. random
  redis.call('UNLINK', stream, sizes)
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

redis.call('SETNX', format, '1')
for i, name in ipairs({ 'maxMessages', 'maxBytes', 'maxAge', 'maxKeys' }) do
  redis.call(setLimit, meta, name, ARGV[4 + i])
end
return epoch
`);

export type StoreLimits = Pick<BackplaneNode, 'replay' | 'maxKeys'>;

/**
 * The first call on every connection. It gives the epoch, and begins a new one if Redis is empty or
 * has lost what the caller has `seen`. A node sets the limits, and a publisher leaves them.
 */
export function join(store: Store, seen: Position, limits?: StoreLimits): Promise<string> {
  const { replay, maxKeys } = limits ?? channelLimits({});
  const finite = (value: number): string => String(Math.min(value, Number.MAX_SAFE_INTEGER));
  return store.run(JOIN, [
    randomBytes(4).toString('hex'),
    seen.epoch,
    finite(seen.seq),
    limits ? 'HSET' : 'HSETNX',
    ...[replay.maxMessages, replay.maxBytes, replay.maxAge, maxKeys].map(finite),
  ]);
}
