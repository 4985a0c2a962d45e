/*
 * What a hook shows until its own data has come: the data that it showed before, or `initial`.
 * Only a render that has committed is remembered, since React may drop any other.
 */
import { useMemo, useRef } from 'react';
import { useEffectUntilUnmount } from './use-source.js';

/** What a hook gives as `data` while it loads. */
export interface DataOptions<Data> {
  /**
   * Is given on a server, at hydration and until the data has loaded, as from `snapshot()`. It stands
   * for the arguments that it first came with, so other params or another client need a new one.
   * @default nothing
   */
  readonly initial?: Data | undefined;
  /**
   * Keeps the data of the last params or input, as `loading`, until the next has come. The data of
   * another client, stream or request is never kept.
   * @default false
   */
  readonly keepPrevious?: boolean | undefined;
}

/** What a hook has asked for. Each part is compared by identity. */
export interface Question {
  readonly client: unknown;
  /** The stream or the request, whatever its params. */
  readonly name: unknown;
  /** It differs whenever the hook asks for other data. */
  readonly target: unknown;
}

interface Result {
  readonly status: string;
  readonly data: unknown;
}

interface Shown {
  readonly question: Question | undefined;
  readonly from: 'nothing' | 'own' | 'previous' | 'initial';
  readonly data: unknown;
  /** Whether the question has had its answer, or has failed. */
  readonly hasSettled: boolean;
  readonly initial: unknown;
  /** Whether `initial` came with an earlier question. */
  readonly isOutdated: boolean;
}

/**
 * Gives `result`, with data that stands in for its own while that is awaited.
 * @param isEmpty - The result holds no data of its own.
 */
export function useStandIn<Own extends Result>(
  result: Own,
  isEmpty: boolean,
  question: Question | undefined,
  options: DataOptions<unknown> | undefined,
): Own {
  const committed = useRef<Shown>(undefined);
  const shown = choose(committed.current, result, isEmpty, question, options ?? {});
  useEffectUntilUnmount(() => void (committed.current = shown));
  const { data, from } = shown;
  // The rows of the last page must not pass for stale rows of this one.
  const status = from === 'previous' ? 'loading' : result.status;
  return useMemo(
    () => (data === result.data && status === result.status ? result : { ...result, data, status }),
    [result, data, status],
  );
}

function choose(
  last: Shown | undefined,
  { status, data }: Result,
  isEmpty: boolean,
  question: Question | undefined,
  { initial, keepPrevious }: DataOptions<unknown>,
): Shown {
  const asked = last?.question;
  const isSame = asked?.target === question?.target;
  const hadSettled = isSame && !!last?.hasSettled;
  // A stream whose query fails from the start is stale, and has never loaded.
  const isAwaited =
    isEmpty && (status === 'loading' || status === 'idle' || (status === 'stale' && !hadSettled));
  const isOutdated =
    Object.is(initial, last?.initial) && !!(last?.isOutdated || (asked && !isSame));
  const facts = { question, initial, isOutdated, hasSettled: hadSettled || !isAwaited };
  if (!isAwaited) return { ...facts, from: status === 'failed' ? 'nothing' : 'own', data };

  const isRelated = !!asked && asked.client === question?.client && asked.name === question?.name;
  const hasPrevious = isRelated && last.from !== 'nothing' && !(isSame && last.from === 'initial');
  if (keepPrevious && hasPrevious) return { ...facts, from: 'previous', data: last.data };
  const hasInitial = initial !== undefined && !isOutdated && !hadSettled;
  return hasInitial
    ? { ...facts, from: 'initial', data: initial }
    : { ...facts, from: 'nothing', data };
}
