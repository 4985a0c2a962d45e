import { useCallback, useMemo, useState, useSyncExternalStore } from 'react';
import type { Observable } from 'rxjs';
import type { $ZodType } from 'zod/v4/core';
import type { Channel, RequestSchemas } from '../channel/contract.js';
import type { StreamSchemas } from '../channel/stream.js';
import type { Client, ClientState } from '../client/client.js';
import type { ConnectOptions } from '../client/options.js';
import { identify } from './asked.js';
import { atOnce } from './frames.js';
import { hold, Holder, peek } from './shared-clients.js';
import { useEffectUntilUnmount, useSource, type Source } from './use-source.js';

/** How to connect from a component. The object and its functions may be new in each render. */
export interface UseClientOptions extends ConnectOptions {
  /**
   * Whose connection this is, such as a user's id. Another value gives another client.
   * @default one client for all components whose other arguments are equal
   */
  readonly clientKey?: string | number | undefined;
}

/**
 * A client that is shared by the components that ask for the same one, and closed after the last
 * has unmounted. It is `undefined` until the first has mounted, on a server, and with no `url`.
 * @param channel - Defined outside the component, since it is compared by identity.
 */
export function useClient<
  ToClient extends $ZodType,
  ToServer extends $ZodType,
  Requests extends RequestSchemas,
  Streams extends StreamSchemas = Record<never, never>,
>(
  url: string | URL | undefined,
  channel: Channel<ToClient, ToServer, Requests, Streams>,
  options: UseClientOptions = {},
): Client<ToClient, ToServer, Requests, Streams> | undefined {
  const href = url?.toString();
  const id = identify([href, options]);
  // Each client has a holder of its own, so that one user's client never gets the next user's token.
  const holder = useMemo(() => new Holder(), [channel, id]);
  holder.rendered(options);
  // A hidden component keeps its client open, so that it has no closed one when it is shown.
  useEffectUntilUnmount(() => hold(channel, id, holder), [channel, id, holder]);
  const subscribe = useCallback(
    (onChange: () => void) => {
      if (href === undefined) return (): void => {};
      const release = hold(channel, id, holder, href);
      onChange();
      return release;
    },
    [channel, id, holder, href],
  );
  const client = useSyncExternalStore(
    subscribe,
    () => peek(channel, id),
    () => undefined,
  );
  return client as Client<ToClient, ToServer, Requests, Streams> | undefined;
}

const CONNECTING: { readonly state: ClientState } = { state: 'connecting' };

/** The state of a client. With no client, and on a server, it is `'connecting'`. */
export function useClientState(
  client: { readonly state$: Observable<ClientState> } | undefined,
): ClientState {
  // A wrapper or a mock may have only `state$`, so the last state that it gave is kept here.
  const [heard] = useState({ ...CONNECTING });
  const state$ = client?.state$;
  const source = useMemo(
    (): Source<typeof CONNECTING> | undefined =>
      state$ && {
        read: () => ({ state: 'subscription' in client ? (client as Client).state : heard.state }),
        start(onChange) {
          const states = state$.subscribe((state) => {
            heard.state = state;
            if (state === 'closed') atOnce(onChange);
            else onChange();
          });
          return () => states.unsubscribe();
        },
      },
    [state$, heard],
  );
  return useSource(source, CONNECTING).state;
}
