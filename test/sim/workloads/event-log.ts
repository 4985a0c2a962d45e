/* The check that events arrive once and in order, or that a gap stands in their place. */
import { isSameMessage, type Message } from '../contract.js';
import type { Tab } from '../tab.js';
import type { Checker, Watch } from '../watch.js';
import type { Complaint } from '../workload.js';

/** The events of one publisher for one audience, in the order in which it gave them. */
export interface Lane {
  readonly events: SentEvent[];
  /** Whether the manual allows that this event never got its place in the order. */
  mayBeUnpublished(id: number): boolean;
  /** Whether the manual allows that it was lost with no gap, even if some client has had it. */
  mayBeForgotten?(id: number): boolean;
  /** Whether the manual allows that it comes again after a gap. */
  mayBeRepeated?(id: number): boolean;
  /** Whether its events are for this watch at present. By default they are. */
  feeds?(watch: Watch): boolean;
}

export interface SentEvent {
  readonly message: Message;
  readonly lane: Lane;
  readonly index: number;
  readonly to?: Tab | undefined;
  readonly except?: Tab | undefined;
  /** The stamp of when some client first had it, which proves that it has its place. */
  seenAt: number;
}

/** All events that were sent to one audience. */
export class EventLog {
  readonly lanes: Lane[] = [];
  readonly events = new Map<number, SentEvent>();

  addLane(rules: Omit<Lane, 'events'>): Lane {
    const lane = { ...rules, events: [] };
    this.lanes.push(lane);
    return lane;
  }

  add(lane: Lane, message: Message, recipients: Pick<SentEvent, 'to' | 'except'> = {}): void {
    const event = { message, lane, index: lane.events.length, seenAt: Infinity, ...recipients };
    lane.events.push(event);
    this.events.set(message.id, event);
  }
}

export class EventChecker implements Checker {
  /** The ids that have arrived, in order. */
  readonly received: number[] = [];
  /** For each lane, the index of its last event that arrived, and how many gaps had come by then. */
  readonly #places = new Map<Lane, { index: number; gaps: number }>();

  constructor(
    private readonly watch: Watch,
    private readonly log: EventLog,
    private readonly stamp: () => number,
  ) {}

  message(message: Message): void {
    const { watch } = this;
    const { id } = message;
    const event = this.log.events.get(id);
    watch.delivered(id);
    if (!event || !isSameMessage(message, event.message))
      return watch.fail('what arrives is what was sent', `got ${JSON.stringify(message)}`);
    const isLeftOut = event.except === watch.tab && watch.tab.peerIds.size === 1;
    if (isLeftOut || (event.to && event.to !== watch.tab))
      return watch.fail('a message reaches only its recipients', `got #${id}`);
    const place = this.#places.get(event.lane);
    const mayRepeat = place && place.gaps < watch.gaps && event.lane.mayBeRepeated?.(id);
    if (place && event.index <= place.index && !mayRepeat)
      return watch.fail('events come once and in order', `got #${id} again or late`);
    const lost = this.#firstLost(event.lane, event.index);
    if (lost) return watch.fail('no loss without a gap', `got #${id} without #${lost}`);
    this.#places.set(event.lane, { index: event.index, gaps: watch.gaps });
    this.received.push(id);
    if (event.seenAt === Infinity) event.seenAt = this.stamp();
  }

  *unsettled(): Iterable<Complaint> {
    const { watch } = this;
    for (const lane of this.log.lanes) {
      const lost = lane.feeds?.(watch) !== false && this.#firstLost(lane, lane.events.length);
      if (lost) yield ['no loss without a gap', `${watch.name} lacks #${lost}`, ...watch.about];
    }
  }

  /** The first event before `end` that this watch was owed, and has neither got nor been told of. */
  #firstLost(lane: Lane, end: number): number | undefined {
    const { gaps, liveAt, tab } = this.watch;
    const place = this.#places.get(lane);
    if (gaps > (place?.gaps ?? 0)) return undefined;
    for (let index = (place?.index ?? -1) + 1; index < end; index++) {
      const { message, to, except, seenAt } = lane.events[index]!;
      // A session whose welcome was lost has an id that its client never uses.
      if (except === tab || (to && (to !== tab || tab.peerIds.size > 1))) continue;
      if (!place && message.id < liveAt) continue;
      if (seenAt === Infinity && lane.mayBeUnpublished(message.id)) continue;
      if (!lane.mayBeForgotten?.(message.id)) return message.id;
    }
    return undefined;
  }
}
