import type { Store } from '../store.js';
import { CHECK_FORMAT, CLOCK, ChannelScript } from './script.js';

const ANNOUNCE = new ChannelScript(String.raw`${CHECK_FORMAT}${CLOCK}
local self, lease, number, isWhole, text = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4] == 'true', ARGV[5]
local kept = tonumber(redis.call('HGET', peers, 'version')) or -1
if kept >= number or not isWhole and kept ~= number - 1 then return 0 end

redis.call('HSET', nodes, self, digits(now + lease) .. ' ' .. number)
if isWhole then redis.call('UNLINK', peers) end
for slot, value in string.gmatch(text, '([^\t]*\t[^\t]*)\t([^\n]*)\n') do
  if value == '' then redis.call('HDEL', peers, slot) else redis.call('HSET', peers, slot, value) end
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
