import { check } from './check.js';

const KEYS = 20;
const NAMES = Array.from({ length: KEYS }, (_, key) => `boiler-${key}`);

/** The status message of the channel rows: about 100 bytes of JSON, plus `extra` entries. */
export function status(seq, due = 0, extra = undefined) {
  const entries = { temperature: (seq % 100) + 0.5, running: true, mode: 'auto', ...extra };
  return { name: NAMES[seq % KEYS], seq, due, entries };
}

/** Fails unless `message` is `status(seq)`. */
export function checkStatus(message, seq) {
  check('Sequence number', message.seq, seq);
  check('Name', message.name, NAMES[seq % KEYS]);
  check('Temperature', message.entries.temperature, (seq % 100) + 0.5);
}

/** `count` entries of 21 bytes each, to make a status larger. */
export function sensors(count) {
  const entry = (_, index) => [`sensor-${String(index).padStart(6, '0')}`, 12.5];
  return Object.fromEntries(Array.from({ length: count }, entry));
}
