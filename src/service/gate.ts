/*
 * Turns "call only when ready" into "a call waits its turn". Calls that find the inside busy stand
 * in one line with those who wait for `ready()`, and one watch on its readiness serves them all. A
 * single loop moves the line, so calls that answer at once never deepen the stack.
 */
import { LinkedList } from '../core/linked-list.js';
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
  isAtFront = false;

  constructor(
    readonly request: Request,
    sink: Sink<Response>,
  ) {
    super(sink);
  }
}

export class Gate<Request, Response> implements Readiness {
  /** The calls that fill the capacity, or with none, the one that is next. */
  readonly #front = new LinkedList<WaitingCall<Request, Response>>();
  readonly #rest = new LinkedList<WaitingCall<Request, Response> | Waiter>();
  /** While a waiter is being answered, one call may take its place. */
  #offering = false;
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
    return this.#isNext && (this.#hasRoom || (this.#front.size === 0 && this.inside.isReady));
  }

  ready(): Reply<void> {
    return Reply.from((sink) => {
      if (this.isReady) return answerReady(sink);
      const waiter = new Waiter(sink);
      this.#rest.push(waiter);
      this.#move();
      return () => {
        if (this.#rest.remove(waiter)) this.#move();
      };
    });
  }

  enter(request: Request, sink: Sink<Response>): Cancel | undefined {
    const isNext = this.#isNext;
    const isFirst = isNext && this.#front.size === 0;
    this.#offering = false;
    if (isFirst && !this.#watch && this.inside.isReady) {
      this.#failed = false;
      return this.start(request, sink);
    }
    const call = new WaitingCall(request, sink);
    if (isFirst || (isNext && this.#hasRoom)) this.#toFront(call);
    else this.#rest.push(call);
    // A watch may not have heard yet. Otherwise it stays, since it holds a place in the inner line.
    if (this.#watch && this.#front.size <= 1 && this.inside.isReady) this.#stopWatching();
    this.#move();
    return () => {
      call.cancel();
      if ((call.isAtFront ? this.#front : this.#rest).remove(call)) this.#move();
    };
  }

  /** Whether a call made now would pass nobody over. */
  get #isNext(): boolean {
    return this.#rest.size === 0 || this.#offering;
  }

  get #hasRoom(): boolean {
    return this.#front.size < this.capacity && !this.#failed;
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
    } else if (this.#front.size + this.#rest.size === 0) {
      this.#stopWatching();
      return false;
    } else if (news === 'ready' || (!this.#watch && this.inside.isReady)) {
      // An answer from ready() is trusted: to ask again could spin on a service that disagrees.
      this.#admitOne();
    } else if (this.#rest.size > 0 && this.#hasRoom) {
      const next = this.#rest.shift()!;
      if (next instanceof Waiter) this.#offer(next);
      else this.#toFront(next);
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
    const next = this.#front.shift() ?? this.#rest.shift()!;
    if (next instanceof Waiter) this.#offer(next);
    else next.send(this.start, next.request);
  }

  #toFront(call: WaitingCall<Request, Response>): void {
    call.isAtFront = true;
    this.#front.push(call);
  }

  #offer(waiter: Waiter): void {
    this.#offering = true;
    answerReady(waiter.sink);
    this.#offering = false;
  }

  #failAll(error: unknown): void {
    this.#failed = true;
    // Counted first: whoever calls again on hearing of the failure gets a new try.
    for (let left = this.#front.size + this.#rest.size; left > 0; left--) {
      const next = this.#front.shift() ?? this.#rest.shift();
      if (next instanceof Waiter) next.sink.error(error);
      else next?.abort(error);
    }
  }
}
