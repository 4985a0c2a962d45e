import { $ZodError } from 'zod/v4/core';
import { startTimer } from '../../core/env.js';
import { failure } from '../../core/errors.js';
import type { LazySignal } from '../../core/lazy-signal.js';
import type { Cancel } from '../../core/sink.js';
import { invalid } from '../../core/validate.js';
import type { Publication } from '../feed/entry.js';
import { duplicateKey, messageOf } from '../publications.js';
import type { Query, Watchable } from '../stream-rules.js';

/** Calls a query once, and gives the states of its result by key. */
export async function runQuery(
  target: Watchable,
  signal: LazySignal,
  timeout: number,
): Promise<Map<string, Publication>> {
  let cancelTimer: Cancel = () => {};
  try {
    const result = await new Promise((resolve, reject) => {
      const giveUp = (): void => {
        reject(failure('TIMEOUT', "It took longer than the server's requestTimeout."));
        signal.abort();
      };
      // A run may outlast its server, whose process it must not keep alive.
      if (timeout !== Infinity) cancelTimer = startTimer(timeout, giveUp, true);
      Promise.resolve((target.rules.query as Query)(target.params, signal)).then(resolve, reject);
    });
    return statesOf(target, result);
  } catch (error) {
    // A query often parses its own rows, and the message of zod's error is all its issues in JSON.
    throw error instanceof $ZodError ? invalid('rows', error.issues, false) : error;
  } finally {
    cancelTimer();
  }
}

function statesOf({ stream, recipients }: Watchable, result: unknown): Map<string, Publication> {
  const isKeyed = stream.kind === 'states';
  if (isKeyed && !Array.isArray(result)) {
    throw failure('INVALID', 'It must give an array of all states.');
  }
  // `rows[0]` of a row that does not exist leaves the stream with no state.
  const isAbsent = result === undefined && !stream.row;
  const states = new Map<string, Publication>();
  for (const value of isKeyed ? (result as unknown[]) : isAbsent ? [] : [result]) {
    const state = messageOf(stream, value, recipients);
    const key = state.key as string;
    if (states.has(key)) throw duplicateKey(stream.name ?? '', key);
    states.set(key, state);
  }
  return states;
}
