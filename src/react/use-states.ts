import { useMemo, useState } from 'react';
import type { Observable, Subscription } from 'rxjs';
import { findRow } from '../client/list.js';
import type { ClientSubscription, KeyedStream, ListStream, StateStream } from '../client/stream.js';
import { subscriptionOf } from '../client/subscriptions.js';
import { useSteadyStream } from './asked.js';
import { useSource, type Source } from './use-source.js';
import { useStandIn, type DataOptions } from './use-stand-in.js';
import { keepAheadOfAnswers, NO_STREAM, useWatch, type StreamResult } from './watch.js';

type Result<Data> = StreamResult & { readonly data: Data };

const NO_STATES: Result<ReadonlyMap<string, unknown>> = { ...NO_STREAM, data: new Map() };
const NO_STATE: Result<unknown> = { ...NO_STREAM, data: undefined };
const NO_VALUE: { readonly data: unknown } = { data: undefined };

/** The latest state of each key of a stream or a topic. The map is empty until it has loaded. */
export function useStates<State>(
  stream: KeyedStream<State> | undefined,
  options?: DataOptions<ReadonlyMap<string, NoInfer<State>>>,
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
  const result = useSource(source, NO_STATES) as Result<ReadonlyMap<string, State>>;
  return useStandIn(result, result.data.size === 0, watch?.question(), options);
}

/** The value of a stream of one state or the rows of a list, or `undefined` while there is none. */
export function useStateOf<State>(
  stream: StateStream<State> | undefined,
  options?: DataOptions<NoInfer<State>>,
): StreamResult & { readonly data: State | undefined };
/** The latest state or row of one key, or `undefined`. No other key makes the component render. */
export function useStateOf<State>(
  stream: KeyedStream<State> | ListStream<State> | undefined,
  key: string | number,
  options?: DataOptions<NoInfer<State>>,
): StreamResult & { readonly data: State | undefined };
export function useStateOf(
  stream: StateStream<unknown> | undefined,
  keyOrOptions?: string | number | DataOptions<unknown>,
  lastOptions?: DataOptions<unknown>,
): Result<unknown> {
  const [key, options] =
    typeof keyOrOptions === 'object'
      ? [undefined, keyOrOptions]
      : [keyOrOptions?.toString(), lastOptions];
  const watch = useWatch(stream);
  const source = useMemo((): Source<Result<unknown>> | undefined => {
    if (!watch) return undefined;
    const { subscription } = watch;
    const watchedKey = subscription.stream.row ? '' : (key ?? '');
    return {
      read: () => ({ ...watch.result, data: stateOf(subscription, key) }),
      start: (onChange) => watch.start(onChange, (mirror) => mirror.latestOf(watchedKey)),
    };
  }, [watch, key]);
  const result = useSource(source, NO_STATE);
  return useStandIn(result, result.data === undefined, watch?.question(source), options);
}

/** A list is the one state of its mirror, and its keys name rows. */
function stateOf({ mirror, stream }: ClientSubscription, key: string | undefined): unknown {
  if (key === undefined) return mirror.get('');
  return stream.row ? findRow(mirror.get(''), stream.row, key) : mirror.get(key);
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
        if (subscription) return { data: stateOf(subscription, String(key)) };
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
