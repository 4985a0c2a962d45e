import { pipeAnswer, type Answer, type Answered } from './answer.js';
import { LazySignal } from './lazy-signal.js';
import { Reply } from './reply.js';
import type { Cancel, Sink } from './sink.js';

/** Given to a handler beside its request. */
export interface CallContext {
  /** Aborted when the caller cancels. */
  readonly signal: AbortSignal;
}

/** Makes a {@link Reply} from a function, which runs each time that the reply is sent. */
export function toReply<Result>(
  produce: (context: CallContext) => Result,
): Reply<Answered<Result>> {
  return Reply.from((sink) =>
    runHandler((_: undefined, context) => produce(context), undefined, sink),
  );
}

/** Calls a handler and sends its answer, or what it throws, into a sink. */
export function runHandler<Request, Result>(
  handler: (request: Request, context: CallContext) => Result,
  request: Request,
  sink: Sink<Answered<Result>>,
): Cancel | undefined {
  const call = new HandlerRun(sink);
  let answer;
  try {
    answer = handler(request, call.context) as Answer<Answered<Result>>;
  } catch (error) {
    sink.error(error);
    return undefined;
  }
  const cancel = pipeAnswer(answer, call);
  return () => {
    if (call.ended) return;
    call.ended = true;
    cancel?.();
    if (!call.isDone) call.context.abort();
  };
}

/** Notes when a call has ended. RxJS unsubscribes after that too, which must not abort the signal. */
class HandlerRun<T> implements Sink<T> {
  readonly context = new LazySignal();
  ended = false;
  isDone = false;

  constructor(private readonly sink: Sink<T>) {}

  get closed(): boolean {
    return this.ended || this.sink.closed === true;
  }

  finishing(): void {
    this.isDone = true;
  }

  streaming(): void {
    this.sink.streaming?.();
  }

  next(value: T): Promise<void> | void {
    return this.sink.next(value);
  }

  error(error: unknown): void {
    this.ended = true;
    this.sink.error(error);
  }

  complete(): void {
    this.ended = true;
    this.sink.complete();
  }
}
