import { auditTime, map, merge, scan } from 'rxjs';
import { MachineId } from '../plant/contract.js';
import { byId, setText } from './dom.js';
import type { Link } from './link.js';
import { byteLength, type WireMessage } from './wire-tap.js';

const sizeOf = (value: unknown): number => byteLength(JSON.stringify(value));

/**
 * Adds up what the server has sent, and what the same messages would take if none were compressed
 * and each held whole states in place of changes. Neither sum includes WebSocket's own headers.
 */
export function showBytes({ client, wire$ }: Link): void {
  const states$ = merge(
    client.stream('statuses'),
    ...MachineId.options.map((id) => client.stream('settings', id)),
  );
  const sizes$ = merge(
    wire$.pipe(map(sizesOf)),
    states$.pipe(map((state) => ({ wire: 0, whole: sizeOf(state) }))),
  );

  sizes$
    .pipe(
      scan((sum, { wire, whole }) => ({ wire: sum.wire + wire, whole: sum.whole + whole })),
      auditTime(500),
    )
    .subscribe(({ wire, whole }) => {
      const percent = whole > 0 ? (100 * wire) / whole : 100;
      setText(byId('wire-bytes'), wire);
      setText(byId('whole-bytes'), whole);
      setText(byId('saved'), 100 - percent);
      byId('wire-bar').style.width = `${percent}%`;
    });
}

/** The `whole` size leaves out the keys and changes of `states` frames, which whole states replace. */
function sizesOf({ way, bytes, text, frames }: WireMessage): { wire: number; whole: number } {
  if (way === 'out') return { wire: 0, whole: 0 };
  const changes = frames.reduce((sum, { t, d }) => sum + (t === 'states' ? sizeOf(d) : 0), 0);
  return { wire: bytes, whole: byteLength(text) - changes };
}
