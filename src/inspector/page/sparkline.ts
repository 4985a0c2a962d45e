import { h } from './dom.js';
import { figure } from './view.js';

const HEIGHT = 20;
// A chart that has just begun is stretched, but not further than this many points would be.
const MIN_POINTS = 10;

function svg(tag: string, attributes: Record<string, string>, ...children: Node[]): Element {
  const element = document.createElementNS('http://www.w3.org/2000/svg', tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

/** A figure beside a small chart of its last minute, from zero. The figure is by default the last point. */
export function sparkline(points: readonly number[], tone: string, value = points.at(-1)): Node {
  const peak = Math.max(0, ...points);
  const width = Math.max(points.length, MIN_POINTS);
  const start = width - points.length;
  const line = points.map((point, index) => {
    const y = HEIGHT - 1 - (peak > 0 ? (point / peak) * (HEIGHT - 2) : 0);
    return `${start + index},${y.toFixed(1)}`;
  });
  const chart = svg(
    'svg',
    {
      viewBox: `0 0 ${width - 1} ${HEIGHT}`,
      preserveAspectRatio: 'none',
      role: 'img',
      'aria-label': `At most ${figure(peak)} in the last minute`,
    },
    svg('polyline', { points: line.join(' ') }),
  );
  const className = `spark ${peak > 0 ? tone : 'grey'}`;
  return h('span', { className }, h('b', {}, value === undefined ? '–' : figure(value)), chart);
}
