import type { Store } from '../store.js';
import type { Batch } from '../lines.js';
import { COMMIT, LOG } from './log.js';
import { ChannelScript } from './script.js';
import { STATES } from './states.js';

/** How long Redis remembers the last write of a process, so that a repeat of it does nothing. */
export const RECEIPT_LIFETIME = 600_000;

const BEGIN = `${LOG}
local from, number = ARGV[2], ARGV[3]
local done, outcome = string.match(redis.call('GET', receipt) or '', '(%d+) (.*)')
if done and tonumber(done) >= tonumber(number) then return outcome end
`;

const END = `${COMMIT}
outcome = string.format('%s %d', head, refused)
redis.call('SET', receipt, number .. ' ' .. outcome, 'PX', '${RECEIPT_LIFETIME}')
return outcome
`;

const PUBLISH_EVENTS = new ChannelScript(
  `${BEGIN}
for i = 4, #ARGV, 2 do append(from, ARGV[i], tonumber(ARGV[i + 1])) end
${END}`,
  4,
);

const PUBLISH_STATES = new ChannelScript(
  `${BEGIN}${STATES}
-- Redis checks its memory only at a script's first write, so that must be one that it can refuse.
redis.call('HSET', meta, 'head', head)
for i = 4, #ARGV, 2 do
  local text, lines, slots = keepStates(ARGV[i])
  append(from, text, lines)
  if #slots > 0 and redis.call('EXISTS', changed) == 1 then
    redis.call('SADD', changed, unpack(slots))
    if redis.call('SCARD', changed) > 2 * maxKeys + 1000 then redis.call('UNLINK', changed) end
  end
end
${END}`,
  6,
);

/** Batches that are appended together, once. */
export interface Write {
  /** Rises with each write of one process. */
  readonly number: number;
  readonly batches: readonly Batch[];
  readonly isKeyed: boolean;
}

export interface Receipt {
  readonly head: number;
  /** How many new keys were over `maxKeys`. */
  readonly refused: number;
}

/** Numbers and appends a write. Gives `undefined`, and does nothing, if the epoch is over. */
export async function publish(
  store: Store,
  epoch: string,
  { number, batches, isKeyed }: Write,
): Promise<Receipt | undefined> {
  const args = [epoch, store.keys.self, String(number)];
  for (const { text, count } of batches) args.push(text, String(count));
  const script = isKeyed ? PUBLISH_STATES : PUBLISH_EVENTS;
  const reply = (await store.run<string | null>(script, args))?.split(' ');
  return reply && { head: Number(reply[0]), refused: Number(reply[1]) };
}
