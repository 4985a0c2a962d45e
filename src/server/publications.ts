import type { Contract } from '../channel/contract.js';
import { parseJson } from '../channel/json.js';
import { checkTopic } from '../channel/protocol.js';
import { failure } from '../core/errors.js';
import type { Publication } from './feed/entry.js';

/** Whom a broadcast is for. */
export interface BroadcastOptions {
  /**
   * Only clients that observe this topic get it.
   * @default every client
   */
  readonly topic?: string | undefined;
}

/** Validates and serialises a message, once for all who will get it. */
export function messageOf(
  { toClient, keyOf }: Contract,
  message: unknown,
  topic: string | undefined,
  to?: string,
): Publication {
  if (topic !== undefined) checkTopic(topic);
  const { json, value } = toClient.encode(message);
  return { topic, to, key: keyOf?.(value), json };
}

export function retirementOf(
  { keyOf }: Contract,
  key: string | number,
  topic: string | undefined,
): Publication {
  if (!keyOf) throw failure('INVALID', 'Only a channel with a key has keys to retire.');
  if (topic !== undefined) checkTopic(topic);
  return { topic, to: undefined, key: String(key), json: undefined };
}

/** A payload goes into frames as it stands, so one from outside the process must be whole JSON. */
export function checkPublication({ toClient, keyOf }: Contract, { json, key }: Publication): void {
  if ((key === undefined) !== (keyOf === undefined) || (json ?? key) === undefined) {
    throw failure('INVALID', 'An entry and this channel differ in having a key.');
  }
  if (json === undefined) return;
  if (json.charCodeAt(0) === 0xfeff) throw failure('INVALID', 'An entry has a byte-order mark.');
  toClient.decode(parseJson(json), false);
}
