import { distinct } from 'rxjs';
import { READING_PERIOD, type MachineId, type Status } from '../plant/contract.js';
import { Chart } from './chart.js';
import { createControls, type Adjust } from './controls.js';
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
    const settings = client.stream('settings', id);
    // Offline, a request waits. Its answer comes after the saved settings, also on a slow link.
    const card = addCard(first, (changes) => client.request('adjust', { id, changes }));
    statuses.latestOf(id).subscribe((status) => status && card.showStatus(status));
    settings.subscribe(card.showSettings);
    client.stream('readings', id).subscribe(({ time, value }) => card.chart.add(time, value));
  });

  const alarms = client.stream('alarms');
  // A restarted server sends its history again, which holds alarms that this page has.
  alarms
    .pipe(distinct(({ id, time }) => `${id} ${time}`))
    .subscribe(({ id, time, text, isOverLimit }) =>
      addAlarm(isOverLimit ? 'red' : 'green', id, text, time),
    );
  alarms.gaps$.subscribe(({ reason }) =>
    addAlarm('orange', `gap: ${reason}`, 'Some may be missing', Date.now()),
  );
  alarms.status$.subscribe((status) => (byId('alarms-stale').hidden = status !== 'stale'));
  // #endregion
}

function addCard(first: Status, adjust: Adjust) {
  const { id, gauge } = first;
  const tone = TONES[id];
  let latest = first;
  // The least delay ever seen stands for the difference between the server's clock and this one.
  let clockOffset = Date.now() - first.time;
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

  function drawAge(): void {
    const elapsed = now() - latest.time;
    const isStale = elapsed > STALE_AFTER;
    card.classList.toggle('stale', isStale);
    card.classList.toggle('crashed', latest.isCrashed);
    if (isStale) setText(age, `${(elapsed / 1000).toFixed(1)} s old`);
    else setText(age, latest.isCrashed ? 'crashed' : 'live');
  }
  setInterval(drawAge, 100);

  function showStatus(status: Status): void {
    latest = status;
    clockOffset = Math.min(clockOffset, Date.now() - status.time);
    setText(figure, status.value.toFixed(1));
    card.classList.toggle('over-limit', status.isOverLimit);
    drawAge();
  }

  return { chart, showStatus, showSettings: controls.show };
}

/** The list is in order of time, newest first. A history comes machine by machine. */
function addAlarm(tone: string, source: string, text: string, time: number): void {
  const list = byId('alarms');
  const heading = h('b', { className: 'key' }, source);
  const item = h('li', { className: tone }, heading, timeOf(time), h('span', {}, text));
  item.dataset.time = String(time);
  const older = [...list.querySelectorAll('li')].find(
    ({ dataset }) => Number(dataset.time) <= time,
  );
  list.insertBefore(item, older ?? null);
  list.children[MAX_ALARMS]?.remove();
}
