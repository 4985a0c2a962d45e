import type { Entry, Status } from '../contract.js';
import { Chart } from './chart.js';
import { createControl, type EntryView } from './controls.js';
import { byId, h, setText } from './dom.js';
import type { Link } from './link.js';

const TONES = ['orange', 'blue', 'green'];
const STALE_AFTER = 1000;

/** One card for each status that the server has, built from its entries. */
export function showDashboard({ statuses, send }: Link): void {
  const cards = new Map<string, (status: Status) => void>();
  // The least delay ever seen stands for the difference between the two clocks.
  let clockOffset = Infinity;

  // #region dashboard
  statuses.messages$.subscribe((status) => {
    const update = cards.get(status.name) ?? addCard(status);
    update(status);
  });
  // #endregion

  function addCard({ name, entries }: Status): (status: Status) => void {
    const tone = TONES[cards.size % TONES.length] ?? '';
    const age = h('span', { className: 'age' });
    const card = h('article', { className: `card machine ${tone}`, ariaLabel: name });
    card.append(h('header', {}, h('h3', {}, name), age));

    const views = new Map<string, EntryView>();
    for (const [label, entry] of Object.entries(entries)) {
      const view =
        entry.kind === 'reading'
          ? createReading(label, entry, tone)
          : createControl(label, entry, (value) => send(entry.id, value));
      views.set(label, view);
      card.append(view.element);
    }
    byId('machines').append(card);

    let latest = Date.now();
    setInterval(() => {
      const elapsed = Date.now() - latest;
      card.classList.toggle('stale', elapsed > STALE_AFTER);
      setText(age, elapsed > STALE_AFTER ? `${(elapsed / 1000).toFixed(1)} s old` : 'live');
    }, 100);

    const update = ({ time, entries }: Status): void => {
      clockOffset = Math.min(clockOffset, Date.now() - time);
      latest = time + clockOffset;
      for (const [label, entry] of Object.entries(entries)) {
        views.get(label)?.show(entry.value, latest);
      }
    };
    cards.set(name, update);
    return update;
  }
}

function createReading(label: string, { unit }: Entry & { kind: 'reading' }, tone: string) {
  const figure = h('strong');
  const chart = new Chart({
    label: `${label} over the last 20 seconds`,
    height: 104,
    series: [{ name: label, tone }],
    maxSilence: 1200,
  });
  const line = h('p', {}, figure, ` ${unit}`, h('span', {}, label));
  return {
    element: h('div', { className: 'reading' }, line, chart.element),
    show(value, time) {
      setText(figure, Number(value).toFixed(1));
      chart.add(time, Number(value));
    },
  } satisfies EntryView;
}
