import { Observable, type Subscription } from 'rxjs';
import { now, startTicker } from '../../core/env.js';
import type { Cell } from '../cell/cell.js';
import type { ActorState } from '../status.js';

/** One actor, as `system.inspect` saw it. */
export interface ActorSnapshot {
  /** Tells apart actors of one name. It holds for as long as the subscription. */
  readonly id: number;
  /** As `Addr.name`. */
  readonly name: string;
  /** As `Addr.state`. */
  readonly state: ActorState;
  /** Mail that waits for its turn. */
  readonly mailboxDepth: number;
  /** Mail, timers and stream items that left the mailbox since the last snapshot, as a rate. */
  readonly messagesPerSecond: number;
  /** Restarts since it was spawned. */
  readonly restarts: number;
  /** Its children, or the members of a pool. */
  readonly children: readonly ActorSnapshot[];
}

/** The tree below `roots` now, and again every `period`. */
export function inspect(
  roots: Iterable<Cell>,
  period: number,
): Observable<readonly ActorSnapshot[]> {
  return new Observable((subscriber) => {
    const inspector = new Inspector();
    const emit = (): void => subscriber.next(inspector.snapshot(roots));
    const cancelTimer = startTicker(period, emit);
    emit();
    return () => {
      cancelTimer();
      inspector.close();
    };
  });
}

interface Meter {
  readonly id: number;
  readonly subscription: Subscription;
  /** What was queued at the last snapshot, and what has arrived since. */
  offered: number;
}

/** Counts mail by observing mailboxes, so that an actor that no one inspects counts nothing. */
class Inspector {
  readonly #meters = new Map<Cell, Meter>();
  #nextId = 1;
  #lastSnapshotAt = now();

  snapshot(roots: Iterable<Cell>): ActorSnapshot[] {
    const time = now();
    const seconds = (time - this.#lastSnapshotAt) / 1000;
    this.#lastSnapshotAt = time;
    for (const [cell, meter] of this.#meters) {
      if (cell.status.state !== 'stopped') continue;
      meter.subscription.unsubscribe();
      this.#meters.delete(cell);
    }
    return [...roots].map((cell) => this.#describe(cell, seconds));
  }

  close(): void {
    for (const meter of this.#meters.values()) meter.subscription.unsubscribe();
  }

  #describe(cell: Cell, seconds: number): ActorSnapshot {
    const meter = this.#meters.get(cell) ?? this.#attach(cell);
    const mailboxDepth = cell.mailbox.size;
    const taken = meter.offered - mailboxDepth;
    meter.offered = mailboxDepth;
    return {
      id: meter.id,
      name: cell.status.name,
      state: cell.status.state,
      mailboxDepth,
      messagesPerSecond: seconds > 0 ? taken / seconds : 0,
      restarts: cell.lifecycle.restarts,
      children: [...(cell.children ?? [])].map((child) => this.#describe(child, seconds)),
    };
  }

  #attach(cell: Cell): Meter {
    const meter: Meter = {
      id: this.#nextId++,
      offered: cell.mailbox.size,
      subscription: cell.mailbox.arrivals$.subscribe(() => meter.offered++),
    };
    this.#meters.set(cell, meter);
    return meter;
  }
}
