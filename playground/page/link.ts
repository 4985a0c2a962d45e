import { connect, httpFallback } from 'actorwire';
import { backstage } from '../backstage/contract.js';
import { desk } from '../desk/contract.js';
import { plant } from '../plant/contract.js';
import { tapWire } from './wire-tap.js';

export type Link = ReturnType<typeof openLink>;

/** This tab's clients: the plant's and the desk's, which the relay knows by `?tab`, and the fault buttons'. */
export function openLink() {
  const tab = Math.random().toString(36).slice(2, 8);
  const base = location.origin.replace(/^http/, 'ws');
  const backoff = { initial: 250, max: 1000 };
  const { createSocket, wire$ } = tapWire();

  // #region wire
  const client = connect(`${base}/plant?tab=${tab}`, plant, { backoff, createSocket });
  // #endregion
  const deskTab = `${tab}-desk`;
  // #region desk
  const orderDesk = connect(`${base}/desk?tab=${deskTab}`, desk, {
    backoff,
    fallback: httpFallback(),
  });
  // #endregion
  const faults = connect(`${base}/backstage`, backstage, { backoff });

  // The servers would otherwise keep the sessions, and any fault, in case this tab came back.
  addEventListener('pagehide', ({ persisted }) => {
    if (!persisted) for (const one of [client, orderDesk, faults]) void one.close();
  });

  return { tab, client, deskTab, orderDesk, faults, wire$ };
}
