import { useEffect, useMemo } from 'react';
import type { EventStream, Gap } from '../client/stream.js';
import { failure, logError } from '../core/errors.js';
import { checkCount } from '../core/options.js';
import { Queue } from '../core/queue.js';
import type { Cancel } from '../core/sink.js';
import { beforeNextFrame } from './frames.js';
import { useSource, type Source } from './use-source.js';
import { useStandIn, type DataOptions } from './use-stand-in.js';
import {
  MAX_KEPT_EVENTS,
  NO_STREAM,
  useWatch,
  type StreamResult,
  type SharedWatch,
} from './watch.js';

type EventsResult = StreamResult & { readonly gap: Gap | undefined };
type WindowResult<Event> = EventsResult & { readonly data: readonly Event[] };

const NO_EVENTS: EventsResult = { ...NO_STREAM, gap: undefined };
const NO_WINDOW: WindowResult<unknown> = { ...NO_EVENTS, data: [] };

/**
 * Calls `listener` with each event of a stream or a topic, in order, before the next frame. It may be
 * a new function in each render. `gap` is a new object each time that events were missed.
 */
export function useEvents<Event>(
  stream: EventStream<Event> | undefined,
  listener: (event: Event) => void,
): StreamResult & { readonly gap: Gap | undefined } {
  const watch = useWatch(stream);
  const inbox = useMemo(() => watch && new EventInbox<Event>(watch), [watch]);
  // Effects run in order, so the inbox has this render's listener before it opens.
  useEffect(() => {
    if (inbox) inbox.listener = listener;
  });
  useEffect(() => inbox?.open(), [inbox]);
  return useSource(inbox, NO_EVENTS);
}

/**
 * The last `count` events of a stream or a topic, oldest first, as for a chart. `gap` is a new object
 * each time that events were missed.
 */
export function useLastEvents<Event>(
  stream: EventStream<Event> | undefined,
  count: number,
  options?: DataOptions<readonly NoInfer<Event>[]>,
): StreamResult & { readonly data: readonly Event[]; readonly gap: Gap | undefined } {
  checkCount('count', count);
  const watch = useWatch(stream);
  const source = useMemo(() => watch && windowOf(watch, count), [watch, count]);
  const result = useSource(source, NO_WINDOW) as WindowResult<Event>;
  // A history may come in parts, and the first of them must not replace a whole chart.
  const isEmpty = result.status === 'loading' || result.data.length === 0;
  return useStandIn(result, isEmpty, watch?.question(), options);
}

function windowOf(watch: SharedWatch, count: number): Source<WindowResult<unknown>> {
  let version: number | undefined;
  let data: readonly unknown[] = [];
  return {
    read() {
      if (version !== watch.version) data = watch.last(count);
      version = watch.version;
      return { ...watch.result, gap: watch.gap, data };
    },
    start(onChange) {
      watch.keepAtLeast(count);
      return watch.start(onChange, () => watch.messages$);
    },
  };
}

/** The events that wait for one listener: until the next frame, or until its component is shown. */
class EventInbox<Event> implements Source<EventsResult> {
  readonly #watch: SharedWatch;
  readonly #waiting = new Queue<Event>();
  #isOpen = false;
  /** The stream's gap when this inbox last looked. One from before it started is not its own. */
  #streamGap: Gap | undefined;
  #gap: Gap | undefined;
  listener: ((event: Event) => void) | undefined;

  constructor(watch: SharedWatch) {
    this.#watch = watch;
  }

  read(): EventsResult {
    return { ...this.#watch.result, gap: this.#gap };
  }

  start(onChange: () => void): Cancel {
    const watch = this.#watch;
    this.#streamGap = watch.gap;
    const events = watch.messages$.subscribe((event) => this.#add(event as Event));
    events.add(
      watch.start(() => {
        if (watch.gap !== this.#streamGap) this.#gap = this.#streamGap = watch.gap;
        onChange();
      }),
    );
    return () => events.unsubscribe();
  }

  /** Delivers events until the result is called. */
  open(): Cancel {
    this.#isOpen = true;
    this.#deliver();
    return () => {
      this.#deliver();
      this.#isOpen = false;
    };
  }

  #add(event: Event): void {
    this.#waiting.push(event);
    if (this.#waiting.size <= MAX_KEPT_EVENTS) {
      if (this.#isOpen) beforeNextFrame(this.#deliver);
    } else if (this.#isOpen) {
      this.#deliver();
    } else {
      this.#waiting.shift();
      this.#gap = { reason: 'expired' };
    }
  }

  readonly #deliver = (): void => {
    while (this.#isOpen && this.#waiting.size > 0) {
      try {
        this.listener?.(this.#waiting.shift() as Event);
      } catch (cause) {
        logError(failure('FAILED', 'The listener of useEvents threw.', cause));
      }
    }
  };
}
