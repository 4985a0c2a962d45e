import { useMemo, useSyncExternalStore } from 'react';
import type { Observable } from 'rxjs';
import type { ClientState } from '../client/client.js';

/** The state of a client. With no client, and on a server, it is `'connecting'`. */
export function useClientState(
  client: { readonly state$: Observable<ClientState> } | undefined,
): ClientState {
  return useCurrent(client?.state$) ?? 'connecting';
}

/** The latest message of one key, or `undefined`. No other key makes the component render. */
export function useLatest<Message>(
  client: { latestOf(key: string | number): Observable<Message | undefined> } | undefined,
  key: string | number,
): Message | undefined {
  return useCurrent(useMemo(() => client?.latestOf(key), [client, key]));
}

/** Follows a stream that gives its current value to each new subscriber at once. */
function useCurrent<T>(source: Observable<T> | undefined): T | undefined {
  const { subscribe, read } = useMemo(
    () => ({
      subscribe(onChange: () => void): () => void {
        const subscription = source?.subscribe(onChange);
        return () => subscription?.unsubscribe();
      },
      read(): T | undefined {
        let current: T | undefined;
        source?.subscribe((value) => (current = value)).unsubscribe();
        return current;
      },
    }),
    [source],
  );
  return useSyncExternalStore(subscribe, read, () => undefined);
}
