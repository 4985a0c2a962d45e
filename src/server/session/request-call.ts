import type { RequestContract } from '../../channel/contract.js';
import { microtask, now } from '../../core/env.js';
import { isTransient } from '../../core/errors.js';
import type { Cancel, Sink } from '../../core/sink.js';
import type { Span } from '../../core/tracing.js';
import type { Dispatch } from '../handlers.js';
import type { IncomingRequest } from '../options.js';
import type { SourceWatches } from './source-watches.js';

/** The requests of a session, as one of them sees them. */
export interface CallOwner {
  /** The caller's queries, if it watches any. */
  readonly queries: Pick<SourceWatches, 'catchUp'> | undefined;
  /** Throws if a stream has ignored `pause`, which its last value was given, for too long. */
  checkPace(call: RequestCall, pause: Promise<void> | undefined): void;
  /** The answer is a stream, which may stay silent. */
  streaming(): void;
  sendValue(call: RequestCall, json: string): void;
  sendEnd(call: RequestCall): void;
  sendError(call: RequestCall, error: unknown): void;
  /** While streams should pause, a promise that resolves when they may go on. */
  readonly pause: Promise<void> | undefined;
  forget(call: RequestCall): void;
}

// An answer waits this long at most for the caller's queries to show what its handler wrote.
const MAX_QUERY_WAIT = 1000;

/** One request, from its start until its answer has ended. */
export class RequestCall implements Sink<unknown> {
  #stop: Cancel | undefined;
  #pause: Promise<void> | undefined;
  #isCancelled = false;
  /** A value that may be the last, which then waits for the caller's queries together with the end. */
  #keptValue: string | undefined;
  /** Set while the end of the answer waits for the caller's queries. */
  #ending: { readonly send: () => void; readonly cancelWait: Cancel } | undefined;
  /** If the answer has waited for queries, the time at which it stops waiting for their rows to be sent. */
  queriesUntil: number | undefined;
  closed = false;

  /** @param stateChanges - How many states the node had published when the request came. */
  constructor(
    readonly id: number,
    readonly contract: RequestContract,
    /** The client would send it again to another session. That ends with its first value. */
    public isRepeatable: boolean,
    readonly stateChanges: number,
    private readonly span: Span | undefined,
    private readonly owner: CallOwner,
  ) {}

  start(dispatch: Dispatch, request: IncomingRequest): void {
    try {
      this.#stop = this.span
        ? this.span.run(() => dispatch(request, this))
        : dispatch(request, this);
    } catch (error) {
      this.error(error);
    }
    // The handler itself may have led to the cancellation, before there was a way to stop it.
    if (this.#isCancelled) this.#stop?.();
  }

  streaming(): void {
    this.owner.streaming();
  }

  next(value: unknown): Promise<void> | undefined {
    if (this.closed) return undefined;
    try {
      const { json } = this.contract.output.encode(value);
      this.isRepeatable = false;
      this.owner.checkPace(this, this.#pause);
      this.#sendKept();
      if (this.#queries) this.#keep(json);
      else this.owner.sendValue(this, json);
      return (this.#pause = this.owner.pause);
    } catch (error) {
      this.abort(error);
      return undefined;
    }
  }

  error(error: unknown): void {
    if (!this.#close(error)) return;
    // A handler may write and then fail. A refusal under load must stay quick, though.
    this.#end(!isTransient(error), () => this.owner.sendError(this, error));
  }

  complete(): void {
    if (this.#close()) this.#end(true, () => this.owner.sendEnd(this));
  }

  /** Stops the handler, and answers with `error`. An answer that only waits for queries is sent instead. */
  abort(error: unknown): void {
    if (this.#close(error)) this.#end(false, () => this.owner.sendError(this, error));
    else this.#ending?.send();
    this.cancel();
  }

  cancel(): void {
    this.#close();
    this.#forget();
    this.#keptValue = undefined;
    this.#isCancelled = true;
    this.#stop?.();
  }

  get #queries(): CallOwner['queries'] {
    return this.contract.readOnly ? undefined : this.owner.queries;
  }

  /** A single value is followed by its end at once, so a stream's values lose only a microtask. */
  #keep(json: string): void {
    this.#keptValue = json;
    microtask(() => this.closed || this.#sendKept());
  }

  #sendKept(): void {
    const json = this.#keptValue;
    this.#keptValue = undefined;
    if (json !== undefined) this.owner.sendValue(this, json);
  }

  #end(mayWait: boolean, sendEnd: () => void): void {
    const send = (): void => {
      this.#forget();
      this.#sendKept();
      sendEnd();
    };
    const queries = mayWait ? this.#queries : undefined;
    if (!queries) return send();
    this.queriesUntil = now() + MAX_QUERY_WAIT;
    this.#ending = { send, cancelWait: queries.catchUp(MAX_QUERY_WAIT, send) };
  }

  #forget(): void {
    this.#ending?.cancelWait();
    this.#ending = undefined;
    this.owner.forget(this);
  }

  #close(error?: unknown): boolean {
    if (this.closed) return false;
    this.closed = true;
    this.span?.end(error);
    return true;
  }
}
