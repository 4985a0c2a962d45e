import type { Subscription } from 'rxjs';
import { CLOSE_NORMAL } from '../channel/protocol.js';
import { failure, type ActorwireError, type Report } from '../core/errors.js';
import { microtask } from '../core/event-loop.js';
import { onNextSlice, sliceIsSpent } from '../core/time-slice.js';
import type { Socket, SocketListener } from '../transport/socket.js';
import { Backlog } from './backlog.js';
import type { SocketEvent } from './events.js';
import type { Handler } from './handler.js';
import type { SocketLimits, SocketServerOptions } from './options.js';
import { Outlet, type OutletOwner } from './outlet.js';
import { Turn, type TurnOwner } from './turn.js';

const CLOSE_INTERNAL_ERROR = 1011;
// Marks the server's own pings, whose pongs are no news to a handler.
const HEARTBEAT = 'actorwire';

type WithoutSender<Event> = Event extends unknown ? Omit<Event, 'sender'> : never;
type Happening = WithoutSender<SocketEvent>;

/** What the connections of one server share. */
export interface ConnectionHost {
  readonly limits: SocketLimits;
  readonly report: Report;
  readonly onError: SocketServerOptions['onError'];
}

/** Gives the events of one wire to its handler, one at a time. */
export class SocketConnection implements SocketListener, OutletOwner, TurnOwner {
  readonly #backlog: Backlog;
  readonly #streams = new Set<Turn>();
  readonly #life: Subscription | undefined;
  /** The turn that the next event waits for. */
  #current: Turn | undefined;
  #isScheduled = false;
  #isDismissed = false;
  #isHandlerGone = false;
  /** Set when the wire has closed. */
  #stopDeadline: NodeJS.Timeout | undefined;
  #onDone!: () => void;
  /** Resolves when the handler has had its last event. */
  readonly done = new Promise<void>((resolve) => (this.#onDone = resolve));
  readonly outlet: Outlet;
  readonly report: Report;

  constructor(
    private readonly wire: Socket,
    private readonly handler: Handler,
    private readonly host: ConnectionHost,
  ) {
    this.report = host.report;
    this.outlet = new Outlet(wire, host.limits.maxBufferedBytes, this);
    this.#backlog = new Backlog(wire, host.limits);
    this.#push({ type: 'started' });
    wire.listener = this;
    wire.ws.on('ping', (data) => this.#receive({ type: 'ping', data }, data));
    wire.ws.on('pong', (data) => {
      if (data.toString() !== HEARTBEAT) this.#receive({ type: 'pong', data }, data);
    });
    this.#life = handler.life$?.subscribe({
      complete: () => {
        this.#isHandlerGone = true;
        if (handler.hasFailed?.()) this.#dismissAsFailed();
        else this.dismiss(CLOSE_NORMAL, '');
      },
    });
  }

  message(data: Buffer, isBinary: boolean): void {
    this.#receive(
      isBinary ? { type: 'binary', data } : { type: 'text', data: data.toString() },
      data,
    );
  }

  drained(): void {
    this.outlet.wake();
    this.#schedule();
  }

  heartbeat(): void {
    this.wire.ws.ping(HEARTBEAT);
  }

  problem(error: ActorwireError): void {
    this.report(error);
    this.#push({ type: 'error', error });
  }

  closed(code: number, reason: string): void {
    this.#stopDeadline = setTimeout(() => this.#giveUp(), this.host.limits.stopTimeout);
    this.#push({ type: 'close', code, reason });
    this.#push({ type: 'stopped' });
    this.outlet.wake();
  }

  dismiss(code: number, reason: string): void {
    if (this.#isDismissed) return;
    this.#isDismissed = true;
    this.wire.close(code, reason);
    this.#backlog.dropMessages();
    this.#schedule();
  }

  streaming(turn: Turn): void {
    if (turn !== this.#current) return;
    this.#current = undefined;
    this.#streams.add(turn);
    this.#schedule();
  }

  ended(turn: Turn): void {
    if (turn === this.#current) this.#current = undefined;
    else this.#streams.delete(turn);
    this.#schedule();
  }

  failed(error: unknown, event: SocketEvent): void {
    if (this.outlet.isClosure(error) || this.handler.isClosure?.(error)) return;
    const { onError } = this.host;
    try {
      if (onError?.(error, event) === 'resume') return;
      if (!onError) this.report(failure('FAILED', `A handler failed on "${event.type}".`, error));
    } catch (cause) {
      this.report(failure('FAILED', 'onError threw.', cause));
    }
    this.#dismissAsFailed();
  }

  #dismissAsFailed(): void {
    this.dismiss(CLOSE_INTERNAL_ERROR, 'The server failed.');
  }

  #receive(happening: Happening, { length }: Buffer): void {
    if (!this.#isDismissed) this.#push(happening, length);
  }

  #push(happening: Happening, bytes = 0): void {
    this.#backlog.push({ ...happening, sender: this.outlet.sender }, bytes);
    this.#schedule();
  }

  #schedule(): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    microtask(this.#pump);
  }

  readonly #pump = (): void => {
    while (this.#mayGoOn()) {
      if (sliceIsSpent()) return onNextSlice(this.#pump);
      const event = this.#backlog.shift();
      if (event) this.#handle(event);
      else if (this.#stopDeadline) return this.#finish();
      else break;
    }
    this.#isScheduled = false;
  };

  #mayGoOn(): boolean {
    const { wire } = this;
    if (!wire.isOpen) this.#streams.forEach((turn) => turn.cancel());
    if (this.#current || this.#streams.size >= this.host.limits.capacity) return false;
    // A peer that does not read its answers is not given more of them.
    return !(wire.isOpen && wire.isCongested);
  }

  #handle(event: SocketEvent): void {
    if (!this.#isHandlerGone) (this.#current = new Turn(event, this)).start(this.handler);
  }

  /** The last events are still given, so that the handler can release what it holds. */
  #giveUp(): void {
    const unhandled = this.#backlog.dropMessages();
    const message = `A handler did not finish within stopTimeout. Messages left unhandled: ${unhandled}.`;
    this.report(failure('TIMEOUT', message));
    this.#current?.cancel();
    this.#stopDeadline?.refresh();
  }

  #finish(): void {
    clearTimeout(this.#stopDeadline);
    this.#life?.unsubscribe();
    this.#onDone();
  }
}
