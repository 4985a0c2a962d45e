import { useMemo, useState } from 'react';
import type { Observable, Subscription } from 'rxjs';
import type { KeyedStream, StateStream } from '../client/stream.js';
import { subscriptionOf } from '../client/subscriptions.js';
import { useSteadyStream } from './asked.js';
import { useSource, type Source } from './use-source.js';
import { keepAheadOfAnswers, NO_STREAM, useWatch, type StreamResult } from './watch.js';

type Result<Data> = StreamResult & { readonly data: Data };

const NO_STATES: Result<ReadonlyMap<string, unknown>> = { ...NO_STREAM, data: new Map() };
const NO_STATE: Result<unknown> = { ...NO_STREAM, data: undefined };
const NO_VALUE: { readonly data: unknown } = { data: undefined };

/** The latest state of each key of a stream or a topic. The map is empty until it has loaded. */
export function useStates<State>(
  stream: KeyedStream<State> | undefined,
): StreamResult & { readonly data: ReadonlyMap<string, State> } {
  const watch = useWatch(stream);
  const source = useMemo(
    (): Source<typeof NO_STATES> | undefined =>
      watch && {
        read: () => ({ ...watch.result, data: watch.mirror.map }),
        start: (onChange) => watch.start(onChange, (mirror) => mirror.latest$),
      },
    [watch],
  );
  return useSource(source, NO_STATES) as Result<ReadonlyMap<string, State>>;
}

/** The value of a stream of one state, or `undefined` while there is none. */
export function useStateOf<State>(
  stream: StateStream<State> | undefined,
): StreamResult & { readonly data: State | undefined };
/** The latest state of one key, or `undefined`. No other key makes the component render. */
export function useStateOf<State>(
  stream: KeyedStream<State> | undefined,
  key: string | number,
): StreamResult & { readonly data: State | undefined };
export function useStateOf(
  stream: StateStream<unknown> | undefined,
  key: string | number = '',
): Result<unknown> {
  const watch = useWatch(stream);
  const name = String(key);
  const source = useMemo(
    (): Source<Result<unknown>> | undefined =>
      watch && {
        read: () => ({ ...watch.result, data: watch.mirror.get(name) }),
        start: (onChange) => watch.start(onChange, (mirror) => mirror.latestOf(name)),
      },
    [watch, name],
  );
  return useSource(source, NO_STATE);
}

/**
 * The latest message of one key of a client or a topic, or `undefined`. No other key makes the
 * component render.
 */
export function useLatest<Message>(
  client: { latestOf(key: string | number): Observable<Message | undefined> } | undefined,
  key: string | number,
): Message | undefined {
  // A wrapper or a mock has no mirror to read, so its last value is kept here. It may be a new
  // object in each render, and forgetting the value each time would render without end.
  const [heard] = useState<{ key?: string | number; value?: Message }>({});
  const steady = useSteadyStream(client);
  const source = useMemo((): Source<typeof NO_VALUE> | undefined => {
    if (!steady) return undefined;
    const subscription = subscriptionOf(steady);
    const topic = 'status$' in steady ? subscription?.view : undefined;
    return {
      read() {
        if (subscription) return { data: subscription.mirror.get(String(key)) };
        return heard.key === key ? { data: heard.value } : NO_VALUE;
      },
      start(onChange) {
        if (subscription) keepAheadOfAnswers(subscription);
        const follow = (): Subscription => {
          const following = steady.latestOf(key).subscribe((value) => {
            Object.assign(heard, { key, value });
            onChange();
          });
          // A topic that is denied loses its values, and its error goes to the client's errors$.
          following.add(onChange);
          return following;
        };
        let values = follow();
        // Another subscriber may be allowed the topic later.
        const statuses = topic?.status$.subscribe((status) => {
          if (status === 'live' && values.closed) values = follow();
        });
        return () => {
          statuses?.unsubscribe();
          values.unsubscribe();
        };
      },
    };
  }, [steady, key, heard]);
  return useSource(source, NO_VALUE).data as Message | undefined;
}
