import { merge } from 'rxjs';
import { byId, h, inputById, timeOf } from './dom.js';
import type { Link } from './link.js';
import type { Frame } from './wire-tap.js';

const MAX_LINES = 100;
const MAX_LINE_LENGTH = 500;
const MARKS = { in: '↓ in', out: '↑ out', note: '• note' };
// The streams' messages, and the commands that are counted, would bury everything else.
const ROUTINE = new Set(['states', 'msg', 'msgs', 'at', 'position', 'ack', 'ping', 'pong']);

/** The frames of the plant's socket, as they really are. */
export function showWireLog({ client, faults, wire$ }: Link): void {
  const list = byId('frames');
  const showsRoutine = inputById('routine');
  const isPaused = inputById('pause');
  const waiting: HTMLElement[] = [];

  function add(way: keyof typeof MARKS, text: string): void {
    const shown = text.length > MAX_LINE_LENGTH ? `${text.slice(0, MAX_LINE_LENGTH)}…` : text;
    const [, head = '', rest = ''] = /^(\{"t":"\w+")?(.*)/s.exec(shown) ?? [];
    const content = h('span', {}, h('strong', {}, head), rest);
    const line = h('li', { className: way }, timeOf(Date.now()), h('b', {}, MARKS[way]), content);
    if (waiting.push(line) > MAX_LINES) waiting.shift();
  }

  function draw(): void {
    if (isPaused.checked) return;
    list.prepend(...waiting.splice(0).reverse());
    while (list.children[MAX_LINES]) list.lastElementChild?.remove();
  }

  wire$.subscribe(({ way, bytes, isCompressed, text, frames }) => {
    if (isCompressed) add(way, `${text.length} characters came as ${bytes} bytes of zlib`);
    for (const frame of frames) {
      if (showsRoutine.checked || isCompressed || !isRoutine(frame))
        add(way, JSON.stringify(frame));
    }
  });
  merge(client.errors$, faults.errors$).subscribe(({ code, message }) =>
    add('note', `${code}: ${message}`),
  );
  setInterval(draw, 200);
}

function isRoutine({ t, name, d }: Frame): boolean {
  return ROUTINE.has(t) || name === 'count' || (t === 'last' && typeof d === 'number');
}
