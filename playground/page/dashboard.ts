import { distinct } from 'rxjs';
import { READING_PERIOD, type MachineId, type Settings, type Status } from '../plant/contract.js';
import { Chart } from './chart.js';
import { createControls } from './controls.js';
import { byId, h, setText, timeOf } from './dom.js';
import type { Link } from './link.js';

const TONES: Record<MachineId, string> = { boiler: 'orange', pump: 'blue', turbine: 'green' };
const STALE_AFTER = 1000;
const MAX_ALARMS = 50;

/** A card for each machine that the server has, and the alarms beside them. */
export function showDashboard({ client }: Link): void {
  // #region dashboard
  const statuses = client.stream('statuses');
  statuses.pipe(distinct(({ id }) => id)).subscribe((first) => {
    const { id } = first;
    // Offline, a request waits. Its answer means that the change is saved.
    const card = addCard(first, async (changes) => client.request('adjust', { id, changes }));
    statuses.latestOf(id).subscribe((status) => status && card.showStatus(status));
    client.stream('settings', id).subscribe(card.showSettings);
    client.stream('readings', id).subscribe(({ time, value }) => card.chart.add(time, value));
  });

  const alarms = client.stream('alarms');
  alarms.subscribe(({ id, time, text, isOverLimit }) =>
    addAlarm(isOverLimit ? 'red' : 'green', id, text, time),
  );
  alarms.gaps$.subscribe(({ reason }) =>
    addAlarm('orange', `gap: ${reason}`, 'Some may be missing'),
  );
  // #endregion
}

function addCard(first: Status, adjust: (changes: Partial<Settings>) => Promise<void>) {
  const { id, gauge } = first;
  const tone = TONES[id];
  let latest = first.time;
  // The least delay ever seen stands for the difference between the server's clock and this one.
  let clockOffset = Date.now() - latest;
  const now = (): number => Date.now() - clockOffset;

  const age = h('span', { className: 'age' });
  const figure = h('strong');
  const series = [{ name: gauge.label, tone }];
  const maxSilence = 2 * READING_PERIOD;
  const chart = new Chart({ label: gauge.label, height: 104, series, maxSilence, now });
  const controls = createControls(first, adjust);
  const caption = h('span', {}, `Limit ${gauge.limit}`);
  const card = h(
    'article',
    { className: `card machine ${tone}`, ariaLabel: id },
    h('header', {}, h('h3', {}, `${id} `, h('small', {}, gauge.label)), age),
    h('div', { className: 'reading' }, h('p', {}, figure, gauge.unit, caption), chart.element),
    ...controls.elements,
  );
  byId('machines').append(card);

  setInterval(() => {
    const elapsed = now() - latest;
    card.classList.toggle('stale', elapsed > STALE_AFTER);
    setText(age, elapsed > STALE_AFTER ? `${(elapsed / 1000).toFixed(1)} s old` : 'live');
  }, 100);

  function showStatus({ time, value, isOverLimit }: Status): void {
    latest = time;
    clockOffset = Math.min(clockOffset, Date.now() - time);
    setText(figure, value.toFixed(1));
    card.classList.toggle('over-limit', isOverLimit);
  }

  return { chart, showStatus, showSettings: controls.show };
}

function addAlarm(tone: string, source: string, text: string, time?: number): void {
  const list = byId('alarms');
  const heading = h('b', { className: 'key' }, source);
  list.prepend(
    h('li', { className: tone }, heading, time ? timeOf(time) : '', h('span', {}, text)),
  );
  list.children[MAX_ALARMS]?.remove();
}
