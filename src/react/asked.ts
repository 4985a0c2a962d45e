/*
 * Tells whether a component asks for the same thing as in its last render. The payload alone cannot
 * tell that, since a schema may compute a default, such as the time, which differs in each render.
 */
import { useMemo } from 'react';
import { subscriptionOf } from '../client/subscriptions.js';

/** A text that is equal for values with equal contents. Of a function, only its presence counts. */
export function identify(value: unknown): string {
  return JSON.stringify({ value }, (_name, part: unknown) => {
    if (typeof part === 'function') return true;
    if (typeof part === 'bigint') return `${part}n`;
    if (!isObject(part) || Array.isArray(part)) return part;
    return Object.fromEntries(Object.entries(part).sort(([a], [b]) => (a < b ? -1 : 1)));
  });
}

/** The JSON form `sent`, without the parts that its schema filled in where `given` had none. */
export function withoutDefaults(sent: unknown, given: unknown): unknown {
  if (given === undefined) return undefined;
  if (!isObject(sent) || !isObject(given)) return sent;
  const parts = (given instanceof Map || given instanceof Set ? [...given] : given) as typeof sent;
  return Object.fromEntries(
    Object.entries(sent).map(([name, part]) => [name, withoutDefaults(part, parts[name])]),
  );
}

/** The stream of an earlier render, for as long as `stream` differs from it only in computed defaults. */
export function useSteadyStream<Stream extends object>(
  stream: Stream | undefined,
): Stream | undefined {
  const subscription = subscriptionOf(stream);
  const params = subscription?.wanted.d;
  const asked =
    subscription && params !== undefined
      ? identify({ ...subscription.wanted, d: withoutDefaults(params, subscription.givenParams) })
      : stream;
  return useMemo(() => stream, [subscription?.owner, asked]);
}

function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null;
}
