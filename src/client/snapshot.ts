import { Subscription, type Observable } from 'rxjs';
import { captureContext } from '../core/async-context.js';
import { sharedMacrotask } from '../core/env.js';
import { failure, type ActorwireError } from '../core/errors.js';
import { Reply } from '../core/reply.js';

interface Snapshotted<T> {
  readonly latest$: Observable<T>;
  readonly status$: Observable<string>;
}

/**
 * Watches a stream until it is live, and answers with what `latest$` holds then.
 * @param refusal - Why the server has refused the whole client, if it has.
 */
export function snapshotOf<T>(
  { latest$, status$ }: Snapshotted<T>,
  refusal: () => ActorwireError | undefined,
): Reply<T> {
  return Reply.from<T>((sink) => {
    const context = captureContext();
    const watching = new Subscription();
    let latest: T;
    const end = (error?: unknown): void => {
      if (watching.closed) return;
      watching.unsubscribe();
      const value = latest;
      const answer = (): void => {
        if (error) return sink.error(error);
        void sink.next(value);
        sink.complete();
      };
      // The client leaves the stream ahead of this task, so the caller's next snapshot is a fresh one.
      sharedMacrotask(() => context.runInAsyncScope(answer));
    };
    watching.add(latest$.subscribe({ next: (value) => (latest = value), error: end }));
    watching.add(
      status$.subscribe({
        next: (status) => status === 'live' && end(),
        complete: () => end(refusal() ?? failure('CLOSED', 'The client was closed.')),
      }),
    );
    return () => watching.unsubscribe();
  });
}
