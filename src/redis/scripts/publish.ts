import type { Connection } from '../connection.js';
import type { Batch } from '../lines.js';
import { LOG } from './log.js';
import { Script } from './script.js';

/** How long Redis remembers the last write of a process, so that a repeat of it does nothing. */
export const RECEIPT_LIFETIME = 600_000;

const PUBLISH = new Script(
  LOG,
  `
local from, number, isKeyed = ARGV[2], ARGV[3], ARGV[4] == 'true'
local done, itsHead, itsRefused = string.match(redis.call('GET', receipt) or '', '(%d+) (%d+) (%d+)')
if done and tonumber(done) >= tonumber(number) then return { itsHead, itsRefused } end

-- Redis checks its memory only at a script's first write, so that must be one that it can refuse.
if isKeyed then redis.call('HSET', meta, 'head', head) end
for i = 5, #ARGV, 2 do
  local text, lines, slots = ARGV[i], tonumber(ARGV[i + 1]), {}
  if isKeyed then text, lines, slots = keepStates(text) end
  append(from, text, lines)
  if #slots > 0 and redis.call('EXISTS', changed) == 1 then
    redis.call('SADD', changed, unpack(slots))
    if redis.call('SCARD', changed) > 2 * maxKeys + 1000 then redis.call('UNLINK', changed) end
  end
end
commit()
redis.call('SET', receipt, number .. ' ' .. digits(head) .. ' ' .. refused, 'PX', ${RECEIPT_LIFETIME})
return { digits(head), tostring(refused) }
`,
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
  connection: Connection,
  epoch: string,
  { number, batches, isKeyed }: Write,
): Promise<Receipt | undefined> {
  const args = [epoch, connection.keys.self, String(number), String(isKeyed)];
  for (const { text, count } of batches) args.push(text, String(count));
  const reply = await connection.run<[string, string] | null>(PUBLISH, args);
  return reply ? { head: Number(reply[0]), refused: Number(reply[1]) } : undefined;
}
