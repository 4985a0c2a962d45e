import { Subject } from 'rxjs';
import { now } from '../core/env.js';
import { tracing, type Span } from '../core/tracing.js';
import type { Publication } from './feed/entry.js';

/** A request whose answer has ended, or that was refused or cancelled. */
export interface EndedRequest {
  readonly name: string;
  /** In milliseconds. */
  readonly duration: number;
  readonly error: unknown;
}

/** What a node does, for the inspector. Nothing is measured while it has no subscriber. */
export class Activity {
  /** Each message and retirement, once, whether it was broadcast or a source or a query gave it. */
  readonly publications = new Subject<Publication>();
  readonly requests = new Subject<EndedRequest>();

  /** The span of a request, if it is traced or measured. */
  startSpan(name: string, carrier: string | undefined): Span | undefined {
    const span = tracing.tracer?.start('server request', name, carrier);
    if (!this.requests.observed) return span;
    const began = now();
    return {
      carrier: span?.carrier,
      run: (work) => (span ? span.run(work) : work()),
      end: (error) => {
        span?.end(error);
        this.requests.next({ name, duration: now() - began, error });
      },
    };
  }
}
