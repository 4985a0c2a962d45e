import type { Store } from '../store.js';
import { LOG, TRIM } from './log.js';
import { CHECK_FORMAT, ChannelScript } from './script.js';

const BEAT = new ChannelScript(
  `${CHECK_FORMAT}${LOG}${TRIM}
local self, lease = ARGV[2], ARGV[3]
if redis.call('PEXPIRE', peers, lease) == 1 then
  -- A Redis that is out of memory refuses this, and must still be read and trimmed.
  redis.pcall('HSET', nodes, self, digits(now + lease) .. ' ' .. redis.call('HGET', peers, 'version'))
end
local alive, all = {}, redis.call('HGETALL', nodes)
for i = 1, #all, 2 do
  local expiry, version = string.match(all[i + 1], '^(%d+) (%d+)$')
  if expiry and tonumber(expiry) > now then
    alive[#alive + 1] = { all[i], tonumber(version) }
  else
    redis.call('HDEL', nodes, all[i])
  end
end
return { tonumber(head), alive }
`,
);

export interface Pulse {
  readonly head: number;
  /** The version of the peers of each node that is alive. */
  readonly nodes: ReadonlyMap<string, number>;
}

/** Renews this node's lease and trims a quiet stream. Gives `undefined` if the epoch is over. */
export async function beat(store: Store, epoch: string, lease: number): Promise<Pulse | undefined> {
  const args = [epoch, store.keys.self, String(lease)];
  const reply = await store.run<[number, [string, number][]] | null>(BEAT, args);
  return reply ? { head: reply[0], nodes: new Map(reply[1]) } : undefined;
}
