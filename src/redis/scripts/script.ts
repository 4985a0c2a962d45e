import { createHash } from 'node:crypto';

// Lua joins numbers to text with 14 digits, which is too few for ours. Hence `digits`.
const PRELUDE = `
local meta, stream, sizes, receipt, states, changed, format, nodes, presence, peers = unpack(KEYS)
local function digits(number) return string.format('%d', number) end
`;

/** Lua that ends a script if a later release owns the channel. */
export const CHECK_FORMAT = `
local version = redis.call('GET', format)
if version and version ~= '1' then return redis.error_reply('FORMAT ' .. version) end
`;

/** Lua for Redis's clock, and for the time with which an epoch begins. */
export const CLOCK = `
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local function birth(epoch) return tonumber(string.match(epoch, '^%d+')) or 0 end
`;

/** Lua that Redis runs atomically, on the keys of one channel. */
export class Script {
  readonly source: string;
  #sha: string | undefined;

  /** @param keyCount - It uses only this many of the keys, from the first. */
  constructor(
    body: string,
    readonly keyCount = 10,
  ) {
    this.source = PRELUDE + body;
  }

  get sha(): string {
    return (this.#sha ??= createHash('sha1').update(this.source).digest('hex'));
  }
}
