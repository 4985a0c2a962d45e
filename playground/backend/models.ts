import type { Entry } from '../contract.js';

/** A simulated machine: its entries, and where its reading heads while it is switched on. */
export interface Model {
  readonly name: string;
  readonly entries: Record<string, Entry>;
  readonly target: (setting: number) => number;
  readonly atRest: number;
  readonly noise: number;
}

/** Fresh models. Their entries are changed in place, and so outlive an actor that crashes. */
export function createModels(): Model[] {
  return [
    {
      name: 'boiler',
      entries: {
        Temperature: { kind: 'reading', value: 72, unit: '°C' },
        Setpoint: { kind: 'number', id: 1, value: 72, unit: '°C', max: 120 },
        Burner: { kind: 'switch', id: 2, value: true },
        Note: { kind: 'text', id: 3, value: 'Descaled on Monday' },
      },
      target: (setpoint) => Math.max(setpoint, 18),
      atRest: 18,
      noise: 0.7,
    },
    {
      name: 'pump',
      entries: {
        Flow: { kind: 'reading', value: 144, unit: 'l/min' },
        Speed: { kind: 'number', id: 4, value: 60, unit: '%', max: 100 },
        Motor: { kind: 'switch', id: 5, value: true },
        Note: { kind: 'text', id: 6, value: 'New seal fitted' },
      },
      target: (speed) => speed * 2.4,
      atRest: 0,
      noise: 3,
    },
    {
      name: 'turbine',
      entries: {
        Power: { kind: 'reading', value: 360, unit: 'kW' },
        Valve: { kind: 'number', id: 7, value: 45, unit: '%', max: 100 },
        Generator: { kind: 'switch', id: 8, value: true },
        Note: { kind: 'text', id: 9, value: 'Watch the bearing' },
      },
      target: (valve) => valve * 8,
      atRest: 0,
      noise: 6,
    },
  ];
}

/** Moves the reading one step towards where the controls send it. */
export function simulate({ entries, target, atRest, noise }: Model): void {
  const all = Object.values(entries);
  const reading = all.find((entry) => entry.kind === 'reading');
  const setting = all.find((entry) => entry.kind === 'number');
  const power = all.find((entry) => entry.kind === 'switch');
  if (!reading || !setting || !power) return;
  const pull = ((power.value ? target(setting.value) : atRest) - reading.value) * 0.06;
  const jitter = power.value ? (Math.random() - 0.5) * noise : 0;
  reading.value = Math.max(0, Math.round((reading.value + pull + jitter) * 100) / 100);
}
