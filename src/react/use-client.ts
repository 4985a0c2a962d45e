import { useCallback, useEffect, useRef, useSyncExternalStore } from 'react';
import type { $ZodType } from 'zod/v4/core';
import type { Channel, RequestSchemas } from '../channel/contract.js';
import type { Client } from '../client/client.js';
import type { ConnectOptions } from '../client/options.js';
import { hold, identify, peek } from './shared-clients.js';

/** How to connect from a component. The object and its functions may be new in each render. */
export interface UseClientOptions extends ConnectOptions {
  /**
   * Whose connection this is, such as a user's id. Another value gives another client.
   * @default one client for all components whose other arguments are equal
   */
  readonly clientKey?: string | number;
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
>(
  url: string | URL | undefined,
  channel: Channel<ToClient, ToServer, Requests>,
  options: UseClientOptions = {},
): Client<ToClient, ToServer, Requests> | undefined {
  const href = url?.toString();
  const id = identify(href ?? '', options);
  const holder = useRef(options);
  // Effects run in order, so the subscription below connects with this render's options.
  useEffect(() => {
    holder.current = options;
  });
  const subscribe = useCallback(
    (onChange: () => void) => {
      if (href === undefined) return (): void => {};
      const release = hold(channel, id, href, holder);
      onChange();
      return release;
    },
    [channel, id, href],
  );
  const client = useSyncExternalStore(
    subscribe,
    () => peek(channel, id),
    () => undefined,
  );
  return client as Client<ToClient, ToServer, Requests> | undefined;
}
