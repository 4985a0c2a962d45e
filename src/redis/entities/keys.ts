/* The keys of `redisStore`. A quote in a name or an id is escaped, so the quotes around them keep the parts apart. */
import type { EntityKey } from '../../entities/stores/store.js';

export function keyOfName(hashTag: string, kind: string, name: string): string {
  return `${hashTag}:${kind}:"${name}"`;
}

export function keyOfEntity(hashTag: string, kind: string, { name, id }: EntityKey): string {
  return `${keyOfName(hashTag, kind, name)}:"${id}"`;
}

/**
 * The same in Lua, for the keys that a script learns of only as it runs. They share the hash tag of
 * the first key that it is given, so they are on the same server.
 */
export const KEYS_IN_LUA = `
local hashTag = string.match(KEYS[1] or '', '^.-}')
local function keyOf(kind, name, id)
  return hashTag .. ':' .. kind .. ':"' .. name .. (id and '":"' .. id or '') .. '"'
end
`;
