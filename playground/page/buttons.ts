import { BehaviorSubject, combineLatest, defer, filter, finalize, fromEvent, map, of } from 'rxjs';
import { Subject, switchAll, takeWhile, withLatestFrom, type Observable } from 'rxjs';
import { setText } from './dom.js';

/** Says why a button cannot be used at present. The text is empty while it can. */
export type Obstacle = Observable<string>;

/** A group of buttons, and the line beside them that says why a press was refused. */
export class Buttons {
  readonly #messages = new Subject<Observable<string>>();

  constructor(line: HTMLElement) {
    this.#messages.pipe(switchAll()).subscribe((text) => setText(line, text));
  }

  /** The presses that no obstacle refuses. A refused press shows its cause while that lasts. */
  presses(button: HTMLElement, ...obstacles: Obstacle[]): Observable<unknown> {
    const obstacle$ = combineLatest(obstacles).pipe(map((texts) => texts.find(Boolean) ?? ''));
    // `disabled` would take the keyboard's focus away.
    obstacle$.subscribe((text) => (button.ariaDisabled = text ? 'true' : null));
    return fromEvent(button, 'click').pipe(
      withLatestFrom(obstacle$),
      filter(([, text]) => {
        this.say(text ? obstacle$.pipe(takeWhile(Boolean, true)) : of(''));
        return !text;
      }),
    );
  }

  /** Shows each text in turn, until the next press. */
  say(texts: Observable<string>): void {
    this.#messages.next(texts);
  }
}

/** Work that must not run twice at once. It is an obstacle for as long as it runs. */
export class Lock {
  readonly obstacle$ = new BehaviorSubject('');

  constructor(private readonly reason: string) {}

  during<T>(work: Observable<T>): Observable<T> {
    return defer(() => {
      this.obstacle$.next(this.reason);
      return work.pipe(finalize(() => this.obstacle$.next('')));
    });
  }
}
