import { delay, exhaustMap, fromEvent, map, merge, retry, switchMap, take, tap } from 'rxjs';
import { catchError, EMPTY, finalize, type Observable } from 'rxjs';
import { byId, setText } from './dom.js';
import type { Link } from './link.js';

/** About how long a killed server or a crashed machine stays down. */
const DOWNTIME = 1500;

/** The buttons that break things. */
export function showFaults({ tab, faults }: Link): void {
  const presses = (id: string, ms: number) =>
    fromEvent(byId(id), 'click').pipe(map(() => [byId(id), ms] as const));
  const slowButton = byId('slow');

  // #region faults
  // A fault of the link is a streamed request: unsubscribing here ends it in the server.
  const cut = (ms: number) => faults.request('cut', { tab }).pipe(delay(ms), take(1));
  const slow = faults.request('slow', { tab }).pipe(retry({ delay: 1000 }));
  const kill = faults.request('kill', { tab });
  const crash = faults.request('crash');
  // #endregion

  merge(presses('cut-short', 2000), presses('cut-long', 20_000))
    .pipe(exhaustMap(([button, ms]) => busyWith(button, ms, cut(ms))))
    .subscribe();

  for (const [id, fault] of Object.entries({ kill, crash })) {
    presses(id, DOWNTIME)
      .pipe(exhaustMap(([button, ms]) => busyWith(button, ms, fault.pipe(delay(ms)))))
      .subscribe();
  }

  fromEvent(slowButton, 'click')
    .pipe(
      map((_, index) => index % 2 === 0),
      tap((isOn) => (slowButton.ariaPressed = String(isOn))),
      switchMap((isOn) => (isOn ? slow : EMPTY)),
    )
    .subscribe();

  faults.stream('process').subscribe(({ pid }) => {
    setText(byId('process'), pid ? `Sends SIGKILL to process ${pid}.` : 'A new one is starting.');
  });
}

/** Marks a button while its work lasts. `disabled` would take the keyboard's focus away. */
function busyWith(button: HTMLElement, ms: number, work: Observable<unknown>): Observable<unknown> {
  button.style.setProperty('--duration', `${ms}ms`);
  button.ariaDisabled = 'true';
  setText(byId('fault-error'), '');
  return work.pipe(
    catchError((error: Error) => {
      setText(byId('fault-error'), error.message);
      return EMPTY;
    }),
    finalize(() => (button.ariaDisabled = null)),
  );
}
