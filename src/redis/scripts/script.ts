import { createHash } from 'node:crypto';

// Lua joins numbers to text with 14 digits, which is too few for ours. Hence `digits`.
const PRELUDE = `
local format, meta, stream, sizes, states, changed, nodes, presence, receipt, peers = unpack(KEYS)
local version = redis.call('GET', format)
if version and version ~= '1' then return redis.error_reply('FORMAT ' .. version) end

local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local function digits(number) return string.format('%.0f', number) end
local function birth(epoch) return tonumber(string.match(epoch, '^%d+')) or 0 end
`;

/** Lua that Redis runs atomically, on the keys of one channel. */
export class Script {
  readonly source: string;
  #sha: string | undefined;

  constructor(...parts: string[]) {
    this.source = PRELUDE + parts.join('');
  }

  get sha(): string {
    return (this.#sha ??= createHash('sha1').update(this.source).digest('hex'));
  }
}
