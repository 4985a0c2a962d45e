import { randomText } from '../core/random-text.js';
import { Script } from './script.js';

/** Names a process, and the keys that it uses. docs/redis-layout.md describes each key. */
export function channelKeys(hashTag: string): Keys {
  const self = randomText(9);
  const base = `${hashTag}:v1:`;
  const peersOf = (node: string): string => `${base}peers:${node}`;
  const answersOf = (node: string): string => `${base}answers:${node}`;
  return {
    self,
    peersOf,
    answersOf,
    mailOf: (node) => `${base}mail:${node}`,
    format: `${hashTag}:format`,
    meta: `${base}meta`,
    log: `${base}stream`,
    sizes: `${base}sizes`,
    receipt: `${base}receipt:${self}`,
    states: `${base}states`,
    streamStates: `${base}streamStates`,
    changed: `${base}changed`,
    history: `${base}history`,
    historyIndex: `${base}historyIndex`,
    historyExpiry: `${base}historyExpiry`,
    nodes: `${base}nodes`,
    members: `${base}members`,
    presence: `${base}presence`,
    peers: peersOf(self),
    access: `${base}access`,
  };
}

const KEY_NAMES = [
  'format',
  'meta',
  'log',
  'sizes',
  'receipt',
  'states',
  'streamStates',
  'changed',
  'history',
  'historyIndex',
  'historyExpiry',
  'nodes',
  'members',
  'presence',
  'peers',
  'access',
] as const;

type KeyName = (typeof KEY_NAMES)[number];

export interface Keys extends Readonly<Record<KeyName, string>> {
  /** The id of this process in Redis. */
  readonly self: string;
  peersOf(node: string): string;
  answersOf(node: string): string;
  mailOf(node: string): string;
}

/** Lua that ends a script if a later release owns the channel. */
export const CHECK_FORMAT = `
local version = redis.call('GET', format)
if version and version ~= '1' then return redis.error_reply('FORMAT ' .. version) end
`;

/**
 * A script that sees each of the channel's keys as a variable of that name. It turns a number into
 * text with `digits`, because Lua itself would keep only 14 digits of a sequence number.
 */
export class ChannelScript extends Script {
  /** @param keyNames - A script that runs for every message is faster with only the keys it uses. */
  constructor(
    body: string,
    readonly keyNames: readonly KeyName[] = KEY_NAMES,
  ) {
    super(`
local ${keyNames.join(', ')} = unpack(KEYS)
local function digits(number) return string.format('%d', number) end
${body}`);
  }
}
