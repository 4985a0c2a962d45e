import { CLOCK as NOW, Script } from '../script.js';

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
export const CLOCK = `${NOW}
local function birth(epoch) return tonumber(string.match(epoch, '^%d+')) or 0 end
`;

/** A script on the keys of one channel. */
export class ChannelScript extends Script {
  /** @param keyCount - It uses only this many of the keys, from the first. */
  constructor(
    body: string,
    readonly keyCount = 10,
  ) {
    super(PRELUDE + body);
  }
}
