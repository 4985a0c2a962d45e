// The simulated hardware. In a real plant, this is the file to replace.
import { concatMap, defer, interval, share, withLatestFrom, type Observable } from 'rxjs';
import { HISTORY, STATUS_PERIOD } from './contract.js';
import type { MachineId, Reading, Settings, Status } from './contract.js';

interface Model {
  readonly description: Pick<Status, 'gauge' | 'slider' | 'switchLabel'>;
  readonly initial: Settings;
  /** The value that the reading heads for with these settings. */
  readonly target: (settings: Settings) => number;
  readonly noise: number;
}

export const MODELS: Record<MachineId, Model> = {
  boiler: {
    description: {
      gauge: { label: 'Temperature', unit: '°C', limit: 100 },
      slider: { label: 'Setpoint', unit: '°C', max: 120 },
      switchLabel: 'Burner',
    },
    initial: { level: 72, isOn: true, note: 'Descaled on Monday' },
    target: ({ level, isOn }) => Math.max(isOn ? level : 0, 18),
    noise: 0.7,
  },
  pump: {
    description: {
      gauge: { label: 'Flow', unit: 'l/min', limit: 200 },
      slider: { label: 'Speed', unit: '%', max: 100 },
      switchLabel: 'Motor',
    },
    initial: { level: 60, isOn: true, note: 'New seal fitted' },
    target: ({ level, isOn }) => (isOn ? level * 2.4 : 0),
    noise: 3,
  },
  turbine: {
    description: {
      gauge: { label: 'Power', unit: 'kW', limit: 650 },
      slider: { label: 'Valve', unit: '%', max: 100 },
      switchLabel: 'Generator',
    },
    initial: { level: 45, isOn: true, note: 'Watch the bearing' },
    target: ({ level, isOn }) => (isOn ? level * 8 : 0),
    noise: 6,
  },
};

// The sensors share one timer, so that their statuses travel in one message.
const ticks$ = interval(STATUS_PERIOD).pipe(share());

/**
 * A machine's readings, one for each `STATUS_PERIOD` of the clock. The machine runs on while the
 * server is down, so they begin after the `last` one that the server has, at most `HISTORY` ago.
 */
export function readSensor(
  id: MachineId,
  settings$: Observable<Settings>,
  last: Reading | undefined,
): Observable<Reading> {
  const { target, noise } = MODELS[id];
  return defer(() => {
    const recent = last && last.time > Date.now() - HISTORY ? last : undefined;
    let time = recent ? recent.time + STATUS_PERIOD : 0;
    let value = recent?.value;

    function* readUntilNow(settings: Settings): Generator<Reading> {
      const now = Math.floor(Date.now() / STATUS_PERIOD) * STATUS_PERIOD;
      for (time = Math.max(time, now - HISTORY); time <= now; time += STATUS_PERIOD) {
        const jitter = settings.isOn ? (Math.random() - 0.5) * noise : 0;
        value ??= target(settings);
        value = Math.max(0, value + (target(settings) - value) * 0.06 + jitter);
        yield { time, value: Math.round(value * 10) / 10 };
      }
    }

    return ticks$.pipe(
      withLatestFrom(settings$),
      concatMap(([, settings]) => readUntilNow(settings)),
    );
  });
}
