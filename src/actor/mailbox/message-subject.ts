import { Subject, type Observable } from 'rxjs';

/**
 * One message of a mailbox, as a Subject. Many sources may feed it, so none of them can end it:
 * it completes only when `values$` does.
 */
export class MessageSubject<T> extends Subject<T> {
  readonly #values$: Observable<T>;

  constructor(
    values$: Observable<T>,
    override readonly next: (value: T) => void,
    override readonly error: (error: unknown) => void,
  ) {
    super();
    this.#values$ = values$;
    // Subscribing goes straight to `values$`, which contains what a subscriber throws.
    this.subscribe = values$.subscribe.bind(values$);
    this.pipe = values$.pipe.bind(values$);
  }

  override complete(): void {}

  override asObservable(): Observable<T> {
    return this.#values$;
  }
}
