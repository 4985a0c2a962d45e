import { combineLatest, delay, EMPTY, endWith, filter, finalize, map, retry, skip } from 'rxjs';
import { switchMap, take, takeUntil, tap, type Observable } from 'rxjs';
import { SERVER_DOWN } from '../backstage/contract.js';
import { Buttons, Lock, type Obstacle } from './buttons.js';
import { byId, setText } from './dom.js';
import type { Link } from './link.js';

/** About how long a killed server or a crashed machine stays down. */
const DOWNTIME = 1500;

export const STOPPED = 'The playground has stopped. Run npm start again.';

export function stoppedOf(faults: Link['faults']): Obstacle {
  return faults
    .stream('process')
    .status$.pipe(map((status) => (status === 'stale' ? STOPPED : '')));
}

/** The buttons that break things. */
export function showFaults({ tab, client, faults }: Link): void {
  // #region faults
  // A fault of the link is a streamed request: unsubscribing here ends it in the server.
  const cut = (ms: number) => faults.request('cut', { tab }).pipe(delay(ms), take(1));
  const slow = faults.request('slow', { tab }).pipe(retry({ delay: 1000 }));
  const kill = faults.request('kill', { tab }).pipe(delay(DOWNTIME));
  const crash = faults.request('crash').pipe(delay(DOWNTIME));
  // #endregion

  const process = faults.stream('process');
  const stopped$ = stoppedOf(faults);
  const down$: Obstacle = process.latest$.pipe(
    map((state) => (state && !state.pid ? SERVER_DOWN : '')),
  );
  const reconnected$ = client.state$.pipe(
    skip(1),
    filter((state) => state === 'open'),
  );
  /** A fault fails only if a server has gone, so its message holds until the next reconnect. */
  const causeOf = ({ message }: Error): Observable<string> =>
    stopped$.pipe(
      map((stopped) => stopped || message),
      takeUntil(reconnected$),
      endWith(''),
    );
  const buttons = new Buttons(byId('fault-error'));

  /** Runs `fault` at each press of a button, which counts down `ms` meanwhile. */
  function offer(
    id: string,
    ms: number,
    fault: Observable<unknown>,
    lock: Lock,
    ...obstacles: Obstacle[]
  ): void {
    const button = byId(id);
    button.style.setProperty('--duration', `${ms}ms`);
    buttons.presses(button, stopped$, ...obstacles, lock.obstacle$).subscribe(() => {
      button.classList.add('busy');
      lock
        .during(fault)
        .pipe(finalize(() => button.classList.remove('busy')))
        .subscribe({ error: (error) => buttons.say(causeOf(error)) });
    });
  }

  const cutting = new Lock('The link is cut already.');
  offer('cut-short', 2000, cut(2000), cutting);
  offer('cut-long', 20_000, cut(20_000), cutting);
  offer('kill', DOWNTIME, kill, new Lock('A kill is under way.'), down$);
  offer('crash', DOWNTIME, crash, new Lock('The boiler has just crashed.'), down$);

  const slowButton = byId('slow');
  buttons
    .presses(slowButton, stopped$)
    .pipe(
      map((_, index) => index % 2 === 0),
      tap((isOn) => (slowButton.ariaPressed = String(isOn))),
      switchMap((isOn) => (isOn ? slow : EMPTY)),
    )
    .subscribe();

  combineLatest([process, stopped$]).subscribe(([{ pid }, stopped]) => {
    const target = pid ? `Sends SIGKILL to process ${pid}.` : 'A new one is starting.';
    setText(byId('process'), stopped ? 'No server is running.' : target);
  });
}
