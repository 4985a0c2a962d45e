import { ActorSystem, spawnWorker } from 'actorwire';
import { catchError, combineLatest, map, mergeMap, of, range } from 'rxjs';
import { toRows, type ActorRow } from '../backstage/contract.js';
import { Buttons, Lock, type Obstacle } from './buttons.js';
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

  const process = faults.stream('process');
  combineLatest([process, process.status$]).subscribe(([{ pid, actors }, status]) => {
    const isStale = status !== 'live';
    // Restarts are counted by the process, so its id shows why they begin again at 0 after a kill.
    const origin = pid ? `in process ${pid}` : 'which is down';
    setText(
      byId('server-title'),
      isStale ? 'On the server: out of date' : `On the server, ${origin}`,
    );
    byId('server-actors').classList.toggle('stale', isStale);
    showRows(
      byId('server-actors'),
      isStale ? actors.map((row) => ({ ...row, state: 'unknown' })) : actors,
    );
  });

  const readings = client.stream('readings', 'boiler');
  readings.subscribe(({ value }) => forecaster.tell('observe', value));
  const noReadings$: Obstacle = readings.status$.pipe(
    map((status) => (status === 'live' ? '' : 'A forecast needs live readings, and none arrive.')),
  );

  const burst = range(BURST).pipe(
    mergeMap(() => forecaster.ask('forecast')),
    map(({ low, high }, index) => {
      const degrees = `${low.toFixed(1)} to ${high.toFixed(1)} °C`;
      return `${index + 1} of ${BURST}: in 5 s the boiler is at ${degrees}`;
    }),
    catchError((error: Error) => of(error.message)),
  );
  const forecasting = new Lock('The last forecasts are still being made.');
  new Buttons(byId('burst-error'))
    .presses(byId('burst'), noReadings$, forecasting.obstacle$)
    .pipe(mergeMap(() => forecasting.during(burst)))
    .subscribe((text) => setText(byId('forecast'), text));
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
