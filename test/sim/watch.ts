import { map, Subscription, type Observable } from 'rxjs';
import type { ActorwireError, Gap, StreamStatus } from 'actorwire';
import type { Streams } from './contract.js';
import type { Tab } from './tab.js';
import type { Complaint } from './workload.js';
import type { World } from './world.js';

export const ROOMS = ['a', 'b'];

/** Something that a tab may watch: a stream with its params, a topic, or `toClient`. */
export interface Target {
  readonly stream: keyof Streams | 'topic' | 'toClient';
  readonly room: string;
  readonly throttle?: number;
  /** Makes the checks for one watch of it. */
  check(watch: Watch): Checker;
}

export interface Checker {
  message?(message: never): void;
  /** Gets what `latest$` gives. */
  latest?(latest: never): void;
  /** Called each time that the watch becomes `live`. */
  live?(): void;
  /** Called at rest, once the watch is `live`. */
  unsettled(): Iterable<Complaint>;
}

interface View {
  readonly messages$: Observable<unknown>;
  readonly latest$?: Observable<unknown>;
  readonly status$: Observable<StreamStatus>;
  readonly gaps$: Observable<Gap>;
}

/** One tab's subscription to one target, from its start until it is left or fails. */
export class Watch {
  /** Such as `c1.1 events/a`. */
  readonly name: string;
  /** Such as `events/a`. */
  readonly subject: string;
  readonly startedAt: number;
  readonly checker: Checker;
  status: StreamStatus = 'loading';
  /** The stamp of when it was first `live`. */
  liveAt = Infinity;
  gaps = 0;
  hasEnded = false;
  readonly #subscription = new Subscription();

  constructor(
    private readonly world: World,
    readonly tab: Tab,
    readonly target: Target,
  ) {
    this.subject = `${target.stream}/${target.room}`;
    this.name = `${tab.name} ${this.subject}${target.throttle ? ' throttled' : ''}`;
    this.startedAt = world.stamp();
    const checker = (this.checker = target.check(this));
    tab.watches.set(target, this);
    world.log(`${this.name} is joined`);
    const view = this.#view();
    const error = (cause: ActorwireError): void => this.#onError(cause);
    const next = (message: unknown): void => checker.message?.(message as never);
    const add = (one: Subscription): void => this.#subscription.add(one);
    add(view.messages$.subscribe({ next, error }));
    add(view.status$.subscribe((status) => this.#onStatus(status)));
    add(view.gaps$.subscribe((gap) => this.#onGap(gap)));
    if (checker.latest && view.latest$)
      add(view.latest$.subscribe({ next: (value) => checker.latest?.(value as never), error }));
  }

  /** The texts that pick the lines of a trace that concern this watch. */
  get about(): string[] {
    const { name, tab, subject, target } = this;
    return [name, `${tab.name} is`, `${tab.name} reports`, `> ${subject}`, `> ${target.room} is`];
  }

  fail(check: string, detail: string): void {
    this.world.fail(check, `${this.name} ${detail}`, ...this.about);
  }

  /** Tells the other workloads of a message. */
  delivered(id: number): void {
    this.world.log(`${this.name} gets #${id}`);
    for (const workload of this.world.workloads) workload.delivered?.(this, id);
  }

  leave(): void {
    this.hasEnded = true;
    this.#subscription.unsubscribe();
    this.world.log(`${this.name} is left`);
    // A subscriber that came back within this turn would go on with the same watch.
    this.tab.host.after(5, () =>
      this.tab.host.after(5, () => this.tab.watches.delete(this.target)),
    );
  }

  #view(): View {
    const { client } = this.tab;
    const { stream, room, throttle } = this.target;
    if (stream === 'toClient') {
      const { messages$, latest$, gaps$, state$ } = client;
      const status$ = state$.pipe(
        map((state): StreamStatus => (state === 'open' ? 'live' : 'stale')),
      );
      return { messages$, latest$, status$, gaps$ };
    }
    const view =
      stream === 'topic'
        ? client.topic(room)
        : client.stream(stream as 'states', room, { throttle });
    return { messages$: view, latest$: view.latest$, status$: view.status$, gaps$: view.gaps$ };
  }

  #onStatus(status: StreamStatus): void {
    this.status = status;
    if (status === 'live' && this.liveAt === Infinity) this.liveAt = this.world.stamp();
    this.world.log(`${this.name} is ${status}`);
    if (status === 'live') this.checker.live?.();
  }

  #onGap({ reason }: Gap): void {
    this.gaps++;
    this.world.log(`${this.name} has a gap: ${reason}`);
    this.world.count(`gap ${reason}`);
  }

  #onError(error: ActorwireError): void {
    if (this.hasEnded) return;
    this.world.log(`${this.name} fails with ${error.code}`);
    this.world.count(`watch failed ${error.code}`);
    if (!this.world.workloads.some((workload) => workload.explains?.(this, error)))
      this.fail('a stream fails only for cause', `failed with ${error.code}: ${error.message}`);
    this.leave();
  }
}
