import { connect } from 'actorwire';
import { BehaviorSubject, interval, repeat, retry, type Observable } from 'rxjs';
import { backstageChannel, pulseChannel, statusChannel, WATCHDOG } from '../contract.js';
import type { Command } from '../contract.js';
import type { WireLog } from './wire-log.js';

export type Link = ReturnType<typeof openLink>;

/** This tab's three clients. The relay knows the two that it may cut or slow by `?tab`. */
export function openLink(log: WireLog) {
  const tab = `tab-${Math.random().toString(36).slice(2, 8)}`;
  const base = location.origin.replace(/^http/, 'ws');
  const backoff = { initial: 250, max: 1000 };

  // #region wire
  const options = { backoff, createSocket: log.createSocket };
  const statuses = connect(`${base}/statuses?tab=${tab}`, statusChannel, options);
  const pulses = connect(`${base}/pulses?tab=${tab}`, pulseChannel, options);
  // #endregion
  const backstage = connect(`${base}/backstage`, backstageChannel, { backoff });
  for (const [name, client] of Object.entries({ statuses, pulses, backstage })) {
    client.errors$.subscribe(({ code, message }) => log.add('note', name, `${code}: ${message}`));
  }

  const sent$ = new BehaviorSubject(0);
  // #region dashboard
  function send(entryid: number, command: Command['command']): Promise<void> {
    sent$.next(sent$.value + 1);
    // Offline, the command waits. The promise resolves once the server has it.
    return statuses.send({ sender: tab, entryid, command, serial: sent$.value });
  }
  // #endregion

  // A steady trickle, so that every fault finds commands on their way.
  interval(250).subscribe(() => void send(WATCHDOG, true));
  // The server would otherwise keep the session, and any fault, in case this tab came back.
  addEventListener('pagehide', ({ persisted }) => {
    if (!persisted) for (const client of [statuses, pulses, backstage]) void client.close();
  });

  return { tab, statuses, pulses, backstage, send, sent$: sent$.asObservable() };
}

/** Asks again whenever a streamed answer ends, as it does when the server is restarted. */
export function lasting<T>(reply: Observable<T>): Observable<T> {
  return reply.pipe(retry({ delay: 1000 }), repeat({ delay: 1000 }));
}
