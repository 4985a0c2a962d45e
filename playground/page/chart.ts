import uPlot from 'uplot';
import { HISTORY } from '../plant/contract.js';
import { h } from './dom.js';

const SECONDS_SHOWN = HISTORY / 1000;
const MAX_POINTS = 100;
const REDRAW_PERIOD = 100;
/** A chart out of view is drawn this many times less often, so that it is not empty when it scrolls in. */
const OUT_OF_VIEW_FACTOR = 10;

interface ChartOptions {
  /** What the chart shows, for screen readers. */
  readonly label: string;
  readonly height: number;
  /** Each `tone` is a colour class of the style sheet. */
  readonly series: readonly { readonly name: string; readonly tone: string }[];
  /** A longer silence than this, in milliseconds, is drawn dashed. */
  readonly maxSilence: number;
  readonly fromZero?: boolean;
  /** The clock that the points' times come from, if that is not this device's. */
  readonly now?: () => number;
}

/** The last few seconds of some values. It scrolls with the clock, whether data comes or not. */
export class Chart {
  readonly element: HTMLElement;
  readonly #maxSilence: number;
  readonly #now: () => number;
  readonly #points: { time: number; values: readonly (number | null)[] }[] = [];

  constructor({ label, height, series, maxSilence, fromZero, now = Date.now }: ChartOptions) {
    this.#now = now;
    this.#maxSilence = maxSilence;
    const keys = series.map(({ name, tone }) => h('span', { className: `key ${tone}` }, name));
    const legend = h('div', { className: 'legend', hidden: series.length === 1 }, ...keys);
    const frame = h('div', {
      className: 'plot',
      role: 'img',
      ariaLabel: `${label}, over the last ${SECONDS_SHOWN} seconds`,
    });
    this.element = h('div', { className: 'chart' }, legend, frame);

    // A canvas cannot use CSS colours, so they are read at each draw and follow the theme.
    const axis = {
      stroke: () => getComputedStyle(frame).color,
      font: '11px ui-monospace, monospace',
      ticks: { show: false },
      grid: { width: 1, stroke: () => getComputedStyle(frame).borderColor },
    };
    const lines = keys.flatMap((key) => {
      const stroke = (): string => getComputedStyle(key).borderColor;
      const fill = keys.length === 1 ? () => stroke().replace(')', ', 0.1)') : undefined;
      const line = { stroke, points: { show: false } };
      // Each series is drawn twice: dashed across its silences, and solid where data came.
      return [
        { ...line, fill, width: 1, dash: [3, 3], spanGaps: true },
        { ...line, width: 1.75 },
      ];
    });
    const options: uPlot.Options = {
      width: 0,
      height,
      padding: [8, 0, 8, 0],
      legend: { show: false },
      cursor: { show: false },
      scales: {
        x: { time: false, range: () => [-SECONDS_SHOWN, 0] },
        y: { range: (_, min, max) => rangeOf(fromZero ? 0 : min, max) },
      },
      axes: [{ show: false }, { ...axis, size: 42, space: 26 }],
      series: [{}, ...lines],
    };
    const plot = new uPlot(options, undefined, frame);
    new ResizeObserver(() => plot.setSize({ width: frame.clientWidth, height })).observe(frame);

    let isInView = false;
    new IntersectionObserver((changes) => (isInView = !!changes.at(-1)?.isIntersecting)).observe(
      frame,
    );
    let ticks = 0;
    setInterval(() => {
      const isDue = ticks++ % OUT_OF_VIEW_FACTOR === 0 || isInView;
      if (isDue && !document.hidden) plot.setData(this.#columns(lines.length));
    }, REDRAW_PERIOD);
  }

  /** Ignores a point that is no newer than the last, as in the history of a restarted server. */
  add(time: number, ...values: (number | null)[]): void {
    const last = this.#points.at(-1)?.time ?? time;
    if (time <= last && this.#points.length > 0) return;
    if (time - last > this.#maxSilence) this.#points.push({ time: last + 1, values: [] });
    this.#points.push({ time, values });
    this.#points.splice(0, this.#points.length - MAX_POINTS);
  }

  #columns(count: number): uPlot.AlignedData {
    const now = this.#now();
    const column = (index: number) => this.#points.map(({ values }) => values[index] ?? null);
    return [
      this.#points.map(({ time }) => (time - now) / 1000),
      ...Array.from({ length: count }, (_, index) => column(Math.floor(index / 2))),
    ];
  }
}

function rangeOf(min: number | null, max: number | null): [number, number] {
  const margin = Math.max((max ?? 0) * 0.08, 1);
  return [Math.max((min ?? 0) - margin, 0), (max ?? 0) + margin];
}
