import { ActorSystem, spawnWorker } from 'actorwire';
import { exhaustMap, fromEvent, map, mergeMap, range } from 'rxjs';
import { toRows, type ActorRow } from '../backstage/contract.js';
import { byId, h, setText } from './dom.js';
import type { Forecaster } from './forecaster.js';
import type { Link } from './link.js';

const BURST = 200;

/** The server's actors and this tab's, each from its system's inspection stream. */
export function showActors({ client, faults }: Link): void {
  // #region actors
  const system = new ActorSystem({ askTimeout: Infinity });
  const forecaster = spawnWorker<Forecaster>(
    system,
    () => new Worker('/worker.js', { type: 'module' }),
    { name: 'forecaster' },
  );
  system.inspect(500).subscribe((tree) => showRows(byId('tab-actors'), toRows(tree)));
  // #endregion

  faults.stream('process').subscribe(({ actors }) => showRows(byId('server-actors'), actors));
  client.stream('readings', 'boiler').subscribe(({ value }) => forecaster.tell('observe', value));

  const burst = range(BURST).pipe(
    mergeMap(() => forecaster.ask('forecast')),
    map(({ low, high }, index) => {
      const degrees = `${low.toFixed(1)} to ${high.toFixed(1)} °C`;
      return `${index + 1} of ${BURST}: in 5 s the boiler is at ${degrees}`;
    }),
  );
  fromEvent(byId('burst'), 'click')
    .pipe(exhaustMap(() => burst))
    .subscribe({
      next: (text) => setText(byId('forecast'), text),
      error: (error: Error) => setText(byId('forecast'), error.message),
    });
}

/** Replaces all of a table's section but its heading. */
function showRows(section: HTMLElement, rows: readonly ActorRow[]): void {
  while (section.children[1]) section.children[1].remove();
  for (const { name, depth, state, mailboxDepth, messagesPerSecond, restarts } of rows) {
    const heading = h('th', { scope: 'row', className: depth > 0 ? 'child' : '' }, name);
    heading.style.setProperty('--depth', String(depth));
    const figures = [mailboxDepth, messagesPerSecond, restarts].map((figure) =>
      h('td', {}, figure.toFixed(0)),
    );
    const stateCell = h('td', {}, h('span', { className: `state ${state}` }, state));
    section.append(
      h('tr', { className: mailboxDepth > 1 ? 'backlog' : '' }, heading, stateCell, ...figures),
    );
  }
}
