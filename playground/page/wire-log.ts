import type { ClientSocket } from 'actorwire';
import { byId, h, inputById } from './dom.js';

const MAX_LINES = 100;
const MAX_LINE_LENGTH = 500;
const ARROWS = { in: '↓', out: '↑', note: '•' };

// Broadcasts, watchdog commands and their acknowledgements would bury everything else.
const ROUTINE = /^\{"t":"(msgs?|at|ack|ping|pong)"|^\{"t":"send",.*?"entryid":0,/;

/** The frames of this tab's sockets, as they really are. */
export class WireLog {
  readonly #list = byId('frames');
  readonly #showsRoutine = inputById('routine');
  readonly #isPaused = inputById('pause');
  readonly #waiting: HTMLElement[] = [];

  constructor() {
    setInterval(() => this.#draw(), 200);
    // Lines that still wait would otherwise move the log after it was paused.
    this.#isPaused.addEventListener('change', () => this.#draw());
  }

  // #region wire
  readonly createSocket = (url: string, protocols: string[]): ClientSocket => {
    const channel = new URL(url).pathname.slice(1);
    const socket = new WebSocket(url, protocols);
    const send = socket.send.bind(socket);
    socket.send = (text: string) => {
      this.#addFrames('out', channel, text);
      send(text);
    };
    socket.addEventListener('message', ({ data }) => this.#addFrames('in', channel, data));
    return socket;
  };
  // #endregion

  add(way: keyof typeof ARROWS, source: string, text: string): void {
    if (this.#isPaused.checked) return;
    const shown = text.length > MAX_LINE_LENGTH ? `${text.slice(0, MAX_LINE_LENGTH)}…` : text;
    const [, head = '', rest = ''] = /^(\{"t":"\w+")?(.*)/s.exec(shown) ?? [];
    const line = h(
      'li',
      { className: way },
      h('time', {}, new Date().toLocaleTimeString('en-GB')),
      h('b', {}, `${ARROWS[way]} ${source}`),
      h('span', {}, h('strong', {}, head), rest),
    );
    if (this.#waiting.push(line) > MAX_LINES) this.#waiting.shift();
  }

  /** One WebSocket message holds a frame, or an array of them. */
  #addFrames(way: 'in' | 'out', channel: string, message: string): void {
    const batch: unknown[] | undefined = message.startsWith('[') ? JSON.parse(message) : undefined;
    for (const frame of batch?.map((frame) => JSON.stringify(frame)) ?? [message]) {
      if (this.#showsRoutine.checked || !ROUTINE.test(frame)) this.add(way, channel, frame);
    }
  }

  #draw(): void {
    this.#list.prepend(...this.#waiting.splice(0).reverse());
    while (this.#list.children[MAX_LINES]) this.#list.lastElementChild?.remove();
  }
}
