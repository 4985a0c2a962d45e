import { interval, pairwise } from 'rxjs';
import { READING_PERIOD, STATUS_PERIOD } from '../plant/contract.js';
import { byId, h, setText } from './dom.js';
import { Ledger, type Fate } from './ledger.js';
import type { Link } from './link.js';

const STRIP_LENGTH = 160;

/** Counts what arrived and what ran, and draws the boiler's latest messages as two strips. */
export function showCounters(link: Link): void {
  countMessages(link);
  countCommands(link);
}

function countMessages({ client }: Link): void {
  const totals = { replayed: 0, skipped: 0, missed: 0, repeated: 0, gaps: 0 };
  const count = (name: keyof typeof totals, more: number): void =>
    setText(byId(name), (totals[name] += more));

  const states = new Ledger('skipped', (fate, more) => {
    if (fate === 'skipped') count(fate, more);
    if (fate !== 'repeated') extend(byId('status-strip'), fate, more);
  });
  const events = new Ledger('missed', (fate, more) => {
    if (fate !== 'live') count(fate, more);
    extend(byId('reading-strip'), fate, more);
  });

  // A reading was replayed if it is older than the link that brought it. The server runs on this
  // device, so the two share a clock.
  let reconnectedAt = 0;
  client.state$.pipe(pairwise()).subscribe(([before]) => {
    if (before === 'reconnecting') reconnectedAt = Date.now();
  });

  // #region faults
  const readings = client.stream('readings', 'boiler');
  readings.subscribe(({ time }) => {
    events.arrived(time / READING_PERIOD, time < reconnectedAt ? 'replayed' : 'live');
  });
  readings.gaps$.subscribe(({ reason }) => {
    count('gaps', 1);
    if (reason === 'restart') events.serverRestarted();
  });
  // #endregion

  client.stream('statuses').subscribe(({ id, time }) => {
    if (id === 'boiler') states.arrived(time / STATUS_PERIOD);
  });
}

/** Sends a steady trickle of commands, so that every fault finds some on their way. */
function countCommands({ tab, client, wire$ }: Link): void {
  let sent = 0;
  let failed = 0;
  /** How many commands may have run once: those that were answered, and those in doubt. */
  let expected = 0;

  // #region faults
  interval(250).subscribe(() => {
    setText(byId('sent'), ++sent);
    client.request('count', { tab }).subscribe({
      next(total) {
        setText(byId('ran'), total);
        setText(byId('twice'), Math.max(total - ++expected, 0));
      },
      error({ code }) {
        setText(byId('given-up'), ++failed);
        if (code === 'OUTCOME_UNKNOWN') expected++;
      },
    });
  });
  // #endregion

  let lastId = 0;
  let resent = 0;
  wire$.subscribe(({ frames }) => {
    for (const { t, id } of frames) {
      if (t !== 'request') continue;
      if (Number(id) <= lastId) setText(byId('resent'), ++resent);
      else lastId = Number(id);
    }
  });
}

function extend(strip: HTMLElement, fate: Fate, count: number): void {
  for (let n = Math.min(count, STRIP_LENGTH); n > 0; n--) strip.append(h('i', { className: fate }));
  while (strip.children[STRIP_LENGTH]) strip.firstElementChild?.remove();
}
