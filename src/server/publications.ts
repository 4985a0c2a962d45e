// Turns what an application broadcasts into publications, for a server and for a publisher alike.
import type { $ZodType } from 'zod/v4/core';
import {
  streamOf,
  type Contract,
  type RowContract,
  type StreamContract,
} from '../channel/contract.js';
import { parseJson } from '../channel/frames.js';
import { canonicalParams } from '../channel/params.js';
import { checkTopic } from '../channel/protocol.js';
import type { Sendable } from '../channel/sendable.js';
import type { StreamKind } from '../channel/stream.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { checkOption } from '../core/options.js';
import { quote } from '../core/text.js';
import type { HistoryLimits, Publication, Recipients } from './feed/entry.js';

/** Whom a broadcast on a stream leaves out. */
export interface StreamBroadcastOptions {
  /**
   * This peer does not get it, such as the one that caused it. It may be on any node.
   * @default no one is left out
   */
  readonly except?: { readonly id: string } | undefined;
}

/** Whom a broadcast is for. */
export interface BroadcastOptions extends StreamBroadcastOptions {
  /**
   * Only clients that observe this topic get it.
   * @default every client
   */
  readonly topic?: string | undefined;
}

/** Publishes to one stream with one value of its params. */
export type StreamPublisher<Message extends $ZodType, Kind extends StreamKind> = {
  /** Sends to the stream's watchers. Throws `INVALID`, `OVERLOADED` at a limit, or `CLOSED`. */
  broadcast(message: Sendable<Message>, options?: StreamBroadcastOptions): void;
} & (Kind extends 'events'
  ? unknown
  : {
      /** Forgets a key, the one state or the list, here and in every client. */
      retire(...key: Kind extends 'states' ? [key: string | number] : []): void;
    });

/** Throws `INVALID` if the channel has no such stream, or the params do not fit. */
export function streamPublisher(
  contract: Contract,
  name: string,
  params: unknown,
  publish: (publication: Publication) => void,
): {
  readonly recipients: Recipients;
  broadcast(message: unknown, options?: StreamBroadcastOptions): void;
  retire(key?: string | number): void;
} {
  const stream = streamOf(contract, name);
  const recipients = { stream: name, topic: canonicalParams(stream.params?.encode(params).value) };
  return {
    recipients,
    broadcast: (message, options) => publish(messageOf(stream, message, recipients, options)),
    retire: (key) => publish(retirementOf(stream, key, recipients)),
  };
}

/** The clients of `toClient`: those in a topic, or all. */
export function topicOf(options: BroadcastOptions | undefined): Recipients {
  if (options?.topic !== undefined) checkTopic(options.topic);
  return { topic: options?.topic };
}

/** Validates and serialises a message, once for all who will get it. */
export function messageOf(
  contract: StreamContract,
  message: unknown,
  { stream, topic, to }: Recipients,
  options?: StreamBroadcastOptions,
): Publication {
  const except = options?.except?.id;
  if (options?.except) checkOption('except', except, typeof except === 'string', 'a peer');
  const { json, value } = contract.message.encode(message);
  if (contract.row) checkList(contract, value as unknown[], json);
  const key = contract.keyOf?.(value);
  return { stream, topic, to, except, history: historyOf(contract), key, json };
}

// A list is kept, compared and at first sent whole, so it is meant to be a page and not a table.
const MAX_LIST_ROWS = 10_000;
const MAX_LIST_LENGTH = 4 * 2 ** 20;

function checkList({ name = '', row }: StreamContract, rows: unknown[], json: string): void {
  if (rows.length > MAX_LIST_ROWS || json.length > MAX_LIST_LENGTH) {
    const size = `${rows.length} rows and ${json.length} characters of JSON`;
    const message = `The list ${quote(name)} has ${size}. The limits are ${MAX_LIST_ROWS} and ${MAX_LIST_LENGTH}, so give it in pages.`;
    throw failure('TOO_LARGE', message);
  }
  const keys = new Set<string>();
  for (const key of rows.map((row as RowContract).keyOf)) {
    if (keys.has(key)) throw duplicateKey(name, key);
    keys.add(key);
  }
}

export function duplicateKey(stream: string, key: string): ActorwireError {
  return failure('INVALID', `Two rows of ${quote(stream)} have the key ${quote(key)}.`);
}

export function retirementOf(
  { kind, name }: StreamContract,
  key: string | number | undefined,
  { stream, topic }: Recipients,
): Publication {
  if (kind === 'events') {
    const what = name === undefined ? 'a channel with a key' : 'a stream of states';
    throw failure('INVALID', `Only ${what} has keys to retire.`);
  }
  if (kind === 'states') checkOption('The key', key, key !== undefined, 'a string or a number');
  return {
    stream,
    topic,
    to: undefined,
    key: kind === 'state' ? '' : String(key),
    json: undefined,
  };
}

export function historyOf(stream: StreamContract | undefined): HistoryLimits | undefined {
  if (!stream?.history) return undefined;
  const { maxMessages = Infinity, maxAge = Infinity } = stream.history;
  return { maxMessages, maxAge };
}

/** A payload goes into frames as it stands, so one from outside the process must be whole JSON. */
export function checkPublication(contract: Contract, { stream, json, key }: Publication): void {
  const known = stream === undefined ? contract.toClient : contract.streams.get(stream);
  // No client of this node can watch a stream that its contract lacks.
  if (!known) return;
  const isKeyWrong = known.kind === 'state' ? key !== '' : (key === undefined) === !!known.keyOf;
  if (isKeyWrong || (json ?? key) === undefined) {
    throw failure('INVALID', 'An entry and this channel differ in having a key.');
  }
  if (json === undefined) return;
  if (json.charCodeAt(0) === 0xfeff) throw failure('INVALID', 'An entry has a byte-order mark.');
  known.message.decode(parseJson(json), false);
}
