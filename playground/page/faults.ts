import { delay, exhaustMap, fromEvent, map, merge, switchMap, take, tap } from 'rxjs';
import { catchError, EMPTY, finalize, type Observable } from 'rxjs';
import { byId, setText } from './dom.js';
import { lasting, type Link } from './link.js';

/** The buttons that break things. */
export function showFaults({ tab, backstage }: Link): void {
  const clicks = (id: string) => fromEvent(byId(id), 'click').pipe(map(() => byId(id)));
  const slowButton = byId('slow');

  // #region faults
  // A fault is a streamed request: unsubscribing here ends it in the server.
  const cut = (ms: number) => backstage.request('cut', { tab }).pipe(delay(ms), take(1));
  const slow = backstage.request('slow', { tab });
  const crash = backstage.request('crash', null);
  // #endregion

  merge(clicks('cut-short'), clicks('cut-long'))
    .pipe(exhaustMap((button) => busyWith(button, cut(1000 * Number(button.dataset.seconds)))))
    .subscribe();

  clicks('crash')
    .pipe(exhaustMap((button) => busyWith(button, crash.pipe(delay(1500)))))
    .subscribe();

  clicks('slow')
    .pipe(
      map((_, index) => index % 2 === 0),
      tap((isOn) => (slowButton.ariaPressed = String(isOn))),
      switchMap((isOn) => (isOn ? lasting(slow) : EMPTY)),
    )
    .subscribe();
}

/** Marks a button while its work lasts. `disabled` would take the keyboard's focus away. */
function busyWith(button: HTMLElement, work: Observable<unknown>): Observable<unknown> {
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
