import { random } from './env.js';
import { checkOption, checkPeriod } from './options.js';

/** Exponential backoff with full jitter: a random wait below a ceiling that doubles each time. */
export interface BackoffOptions {
  /** The ceiling of the first wait, in milliseconds. */
  readonly initial?: number | undefined;
  /** The highest that the ceiling goes, in milliseconds. */
  readonly max?: number | undefined;
  /**
   * The source of jitter, from 0 to 1. `() => 1` gives exact doubling.
   * @default Math.random
   */
  readonly random?: (() => number) | undefined;
}

/** The wait before a retry, given how many waits came before it. */
export type Backoff = (earlierWaits: number) => number;

export function createBackoff(
  options: BackoffOptions | undefined,
  defaults: { readonly initial: number; readonly max: number },
): Backoff {
  const {
    initial = Math.min(defaults.initial, options?.max ?? Infinity),
    max = Math.max(defaults.max, initial),
    random: jitter = random,
  } = options ?? {};
  checkPeriod('backoff.max', options?.max ?? defaults.max);
  checkPeriod('backoff.initial', initial);
  checkOption('backoff.max', max, max >= initial, 'at least backoff.initial');
  return (earlierWaits) => jitter() * Math.min(max, initial * 2 ** earlierWaits);
}
