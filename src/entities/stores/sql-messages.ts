/*
 * What the two SQL stores share about messages. A row's `lane` is three digests in hex: of the
 * receiver's name, of the receiver, and of the sender, which a timer lacks. So in an index on `lane`
 * and `seq`, the messages of a name, of a receiver and of a lane each lie together.
 *
 * A store reads them by a walk along that index, which jumps to the next lane at a message that is not
 * ready. So a backlog behind such a message costs nothing. A walk may end early, and therefore begins
 * at a random lane and wraps around, so that a lane that is never empty starves no other.
 */
import { createHash } from 'node:crypto';
import { random } from '../../core/env.js';
import {
  PAGE_MESSAGES,
  PAGE_SIZE,
  pageOf,
  type InboxPage,
  type StoredMessage,
  type StoredTimer,
} from './message-store.js';
import { hashOf, type Row } from './sql-rows.js';
import type { Alarm, EntityKey } from './store.js';

export const NAME_DIGITS = 16;
export const RECEIVER_DIGITS = 32;
const SENDER_DIGITS = 16;

/** It comes after every digit, so a prefix and this come after every lane with that prefix. */
export const END = 'g';

export function prefixOfName(name: string): string {
  return digest(name).slice(0, NAME_DIGITS);
}

export function prefixOfReceiver(receiver: EntityKey): string {
  return prefixOfName(receiver.name) + hashOf(receiver).slice(0, RECEIVER_DIGITS);
}

export function laneOf(message: EntityKey & { readonly sender: string | undefined }): string {
  const { sender } = message;
  const last = sender === undefined ? '' : digest(sender).slice(0, SENDER_DIGITS);
  return prefixOfReceiver(message) + last;
}

/** Digits that give, after a prefix, the place where a walk begins. */
export function randomStart(): string {
  return Math.floor(random() * 2 ** 32)
    .toString(16)
    .padStart(8, '0');
}

function digest(text: string): string {
  return createHash('sha256').update(text).digest('hex');
}

/** The columns that `messageOf` reads, apart from `name` and `id`. */
export const MESSAGE_COLUMNS = 'message_id, sender, timer, time, due, attempts, error, data';

export function messageOf(row: Row, { name, id }: EntityKey): StoredMessage {
  const textOf = (value: unknown): string | undefined =>
    value === null ? undefined : fromAscii(value as string);
  return {
    name,
    id,
    messageId: String(row.message_id),
    sender: textOf(row.sender),
    timer: textOf(row.timer),
    time: Number(row.time),
    due: row.due === null ? undefined : Number(row.due),
    attempts: Number(row.attempts),
    error: textOf(row.error),
    data: String(row.data),
  };
}

export function idOf({ id }: Row): string {
  return fromAscii(String(id));
}

export function timerOf({ timer, message_id, time }: Row): StoredTimer {
  return { key: fromAscii(String(timer)), messageId: String(message_id), time: Number(time) };
}

export function earliestOf(rows: readonly Row[], limit: number): Alarm[] {
  const all = rows.map((row) => ({ id: idOf(row), time: Number(row.due) }));
  return all.sort((a, b) => a.time - b.time).slice(0, limit);
}

/**
 * @param ready - Rows with their `seq` and `size`. Unless they fill a page, they are all that are ready.
 * @param later - The earliest time of those that are not ready, or `null`.
 */
export function inboxPageOf(receiver: EntityKey, ready: Row[], later: unknown): InboxPage {
  const timers = ready.filter(({ timer }) => timer !== null);
  const messages = ready.filter(({ timer }) => timer === null);
  timers.sort((a, b) => Number(a.due) - Number(b.due) || bySeq(a, b));
  const size = ready.reduce((sum, row) => sum + Number(row.size), 0);
  const isFull = ready.length >= PAGE_MESSAGES || size >= PAGE_SIZE;
  const ordered = [...timers, ...messages.sort(bySeq)].map((row) => messageOf(row, receiver));
  return pageOf(ordered, () => (isFull ? 0 : later === null ? undefined : Number(later)));
}

function bySeq(a: Row, b: Row): number {
  return Number(a.seq) - Number(b.seq);
}

/** Undoes the escapes that only a database's encoding needed, since keys and senders are compared as text. */
function fromAscii(text: string): string {
  return text.replace(/\\\\|(?:\\u[0-9a-f]{4})+/g, (escapes) =>
    JSON.stringify(JSON.parse(`"${escapes}"`)).slice(1, -1),
  );
}
