/*
 * Turns "call only when ready" into "a call waits its turn". Calls that find the inside busy stand
 * in one line, and one watch on its readiness serves them all. A single loop moves the line, so
 * calls that answer at once never deepen the stack.
 */
import { Line } from '../core/line.js';
import { Reply } from '../core/reply.js';
import type { Cancel, Sink } from '../core/sink.js';
import { answerReady, Waiter, Watch, type Readiness } from './readiness.js';
import { Relay } from './relay.js';
import { BasicService, type Start } from './start.js';

/**
 * A service that runs `start` only when `inside` is ready. It is itself ready then, and also while
 * fewer than `capacity` calls wait.
 */
export function gated<Request, Response>(
  inside: Readiness,
  start: Start<Request, Response>,
  capacity = 0,
): BasicService<Request, Response> {
  const gate = new Gate(inside, start, capacity);
  return new BasicService(gate, (request, sink) => gate.enter(request, sink));
}

class WaitingCall<Request, Response> extends Relay<Response> {
  constructor(
    readonly request: Request,
    sink: Sink<Response>,
  ) {
    super(sink);
  }
}

export class Gate<Request, Response> implements Readiness {
  readonly #calls = new Line<WaitingCall<Request, Response>>();
  readonly #waiters = new Line<Waiter>();
  #watch: Watch | undefined;
  /** What the watch last heard, until the loop has acted on it. */
  #news: 'ready' | { readonly error: unknown } | undefined;
  /** A buffer in front of a failed service must not look ready. */
  #failed = false;
  #moving = false;

  constructor(
    private readonly inside: Readiness,
    private readonly start: Start<Request, Response>,
    private readonly capacity = 0,
  ) {}

  get isReady(): boolean {
    return this.#hasRoom || (this.#calls.size === 0 && this.inside.isReady);
  }

  ready(): Reply<void> {
    return Reply.from((sink) => {
      if (this.isReady) return answerReady(sink);
      const waiter = new Waiter(sink);
      this.#waiters.push(waiter);
      this.#move();
      return () => {
        if (this.#waiters.remove(waiter)) this.#move();
      };
    });
  }

  enter(request: Request, sink: Sink<Response>): Cancel | undefined {
    if (this.#calls.size === 0 && !this.#watch && this.inside.isReady) {
      this.#failed = false;
      return this.start(request, sink);
    }
    const call = new WaitingCall(request, sink);
    this.#calls.push(call);
    if (this.#calls.size === 1) {
      // The head of the line looks for itself, since a watch may not have heard yet.
      this.#stopWatching();
      this.#move();
    }
    return () => {
      call.cancel();
      if (this.#calls.remove(call)) this.#move();
    };
  }

  get #hasRoom(): boolean {
    return this.#calls.size < this.capacity && !this.#failed;
  }

  #move(): void {
    if (this.#moving) return;
    this.#moving = true;
    try {
      while (this.#step());
    } finally {
      this.#moving = false;
    }
  }

  /** Returns false when there is nothing to do but wait. */
  #step(): boolean {
    const news = this.#news;
    this.#news = undefined;
    if (typeof news === 'object') {
      this.#failAll(news.error);
    } else if (this.#calls.size + this.#waiters.size === 0) {
      this.#stopWatching();
      return false;
    } else if (news === 'ready' || (!this.#watch && this.inside.isReady)) {
      // An answer from ready() is trusted: to ask again could spin on a service that disagrees.
      this.#admitOne();
    } else if (this.#waiters.size > 0 && this.#hasRoom) {
      answerReady(this.#waiters.shift()!.sink);
    } else if (this.#watch) {
      return false;
    } else {
      this.#watch = new Watch(
        () => this.#hear('ready'),
        (error) => this.#hear({ error }),
      );
      this.#watch.start(this.inside);
    }
    return true;
  }

  #stopWatching(): void {
    this.#watch?.cancel();
    this.#watch = undefined;
  }

  #hear(news: 'ready' | { readonly error: unknown }): void {
    this.#watch = undefined;
    this.#news = news;
    this.#move();
  }

  #admitOne(): void {
    this.#failed = false;
    const call = this.#calls.shift();
    if (call) call.send(this.start, call.request);
    else answerReady(this.#waiters.shift()!.sink);
  }

  #failAll(error: unknown): void {
    this.#failed = true;
    // Counted first: whoever calls again on hearing of the failure gets a new try.
    for (let left = this.#calls.size; left > 0; left--) this.#calls.shift()?.abort(error);
    for (let left = this.#waiters.size; left > 0; left--) this.#waiters.shift()?.sink.error(error);
  }
}
