import { byId, h, setText } from './dom.js';
import { Ledger, type Fate } from './ledger.js';
import { lasting, type Link } from './link.js';

const STRIP_LENGTH = 160;

/** Counts what arrived and what ran, and draws the latest messages as two strips. */
export function showCounters({ tab, statuses, pulses, backstage, sent$ }: Link): void {
  const totals = { replayed: 0, skipped: 0, missed: 0, repeated: 0, gaps: 0 };
  const count = (name: keyof typeof totals, more: number): void =>
    setText(byId(name), (totals[name] += more));

  const states = new Ledger('skipped', (fate, more, name) => {
    if (fate === 'skipped') count(fate, more);
    if (name === 'boiler' && fate !== 'repeated') extend(byId('status-strip'), fate, more);
  });
  const events = new Ledger('missed', (fate, more) => {
    if (fate !== 'live') count(fate, more);
    extend(byId('pulse-strip'), fate, more);
  });

  // #region faults
  let isReplaying = false;
  pulses.state$.subscribe((state) => (isReplaying ||= state === 'reconnecting'));
  pulses.messages$.subscribe((event) => {
    if (event.kind === 'live') isReplaying = false;
    else events.arrived('pulse', event.number, isReplaying ? 'replayed' : 'live');
  });
  pulses.gaps$.subscribe(() => count('gaps', 1));
  statuses.messages$.subscribe(({ name, revision }) => states.arrived(name, revision));
  // #endregion

  pulses.gaps$.subscribe(({ reason }) => reason === 'restart' && events.reset());
  statuses.gaps$.subscribe(({ reason }) => reason === 'restart' && states.reset());

  sent$.subscribe((sent) => setText(byId('sent'), sent));
  lasting(backstage.request('runs', { tab })).subscribe(({ once, twice }) => {
    setText(byId('ran'), once);
    setText(byId('twice'), twice);
  });
}

function extend(strip: HTMLElement, fate: Fate, count: number): void {
  for (let n = Math.min(count, STRIP_LENGTH); n > 0; n--) strip.append(h('i', { className: fate }));
  while (strip.children[STRIP_LENGTH]) strip.firstElementChild?.remove();
}
