import { delay, exhaustMap, fromEvent, map, merge, switchMap, take, tap } from 'rxjs';
import { catchError, EMPTY, finalize, type Observable } from 'rxjs';
import { RESTART_DELAY } from '../contract.js';
import { byId, setText } from './dom.js';
import { lasting, type Link } from './link.js';

/** The buttons that break things. */
export function showFaults({ tab, backstage }: Link): void {
  const presses = (id: string, ms: number) =>
    fromEvent(byId(id), 'click').pipe(map(() => [byId(id), ms] as const));
  const slowButton = byId('slow');

  // #region faults
  // A fault is a streamed request: unsubscribing here ends it in the server.
  const cut = (ms: number) => backstage.request('cut', { tab }).pipe(delay(ms), take(1));
  const slow = backstage.request('slow', { tab });
  const crash = backstage.request('crash', null);
  // #endregion

  merge(presses('cut-short', 2000), presses('cut-long', 10_000))
    .pipe(exhaustMap(([button, ms]) => busyWith(button, ms, cut(ms))))
    .subscribe();

  presses('crash', RESTART_DELAY)
    .pipe(exhaustMap(([button, ms]) => busyWith(button, ms, crash.pipe(delay(ms)))))
    .subscribe();

  fromEvent(slowButton, 'click')
    .pipe(
      map((_, index) => index % 2 === 0),
      tap((isOn) => (slowButton.ariaPressed = String(isOn))),
      switchMap((isOn) => (isOn ? lasting(slow) : EMPTY)),
    )
    .subscribe();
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
