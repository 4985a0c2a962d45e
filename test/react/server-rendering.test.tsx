import { renderToString } from 'react-dom/server';
import { NEVER } from 'rxjs';
import { expect, expectTypeOf, it, vi } from 'vitest';
import {
  useClient,
  useClientState,
  useEvents,
  useLastEvents,
  useLatest,
  useRequest,
  useStateOf,
  useStates,
} from 'actorwire/react';
import { garage, gauges } from './contract.js';

it('opens nothing in server rendering', async () => {
  const createSocket = vi.fn();
  function Gauge() {
    const client = useClient('ws://127.0.0.1', gauges, { createSocket });
    const gauge = useLatest(client, 'a');
    expectTypeOf(gauge).toEqualTypeOf<{ name: string; value: number } | undefined>();
    return `${client} ${useClientState(client)} ${gauge}`;
  }
  expect(renderToString(<Gauge />)).toBe('undefined connecting undefined');
  await new Promise(setImmediate);
  expect(createSocket).not.toHaveBeenCalled();
});

it('renders every stream and request as loading, with its own types', () => {
  function Panel() {
    const client = useClient('ws://127.0.0.1', garage);
    const input = { tenant: 'a' };
    const cars = useStates(client?.stream('cars', input));
    const car = useStateOf(client?.stream('cars', input), 1);
    const level = useStateOf(client?.stream('level', input));
    const chart = useLastEvents(client?.stream('speed', input), 5);
    const alarms = useEvents(client?.stream('alarms', input), (n) => expectTypeOf(n).toBeNumber());
    const report = useRequest(client, 'report', { input });
    type Car = { id: string; name: string };
    expectTypeOf(cars.data).toEqualTypeOf<ReadonlyMap<string, Car>>();
    expectTypeOf(car.data).toEqualTypeOf<Car | undefined>();
    expectTypeOf(level.data).toEqualTypeOf<number | undefined>();
    expectTypeOf(chart.data).toEqualTypeOf<readonly number[]>();
    expectTypeOf(report.data).toEqualTypeOf<string | undefined>();
    expectTypeOf(useRequest(client, 'rename').send).parameter(0).toExtend<Car>();
    // @ts-expect-error A stream of states by key needs the key.
    useStateOf(client?.stream('cars', input));
    // @ts-expect-error Events have no latest state.
    useStates(client?.stream('alarms', input));
    // @ts-expect-error The input is another request's.
    useRequest(client, 'rename', { input });
    return [cars, car, level, chart, alarms, report].map(({ status }) => status).join();
  }
  expect(renderToString(<Panel />)).toBe(Array(6).fill('loading').join());
});

it('renders initial on every hook that gives data, with its own types', () => {
  type Car = { id: string; name: string };
  const car = { id: '1', name: 'Ant' };
  function Panel() {
    const client = useClient('ws://127.0.0.1', garage);
    const input = { tenant: 'a' };
    const queue = client?.stream('queue', input);
    const list = useStateOf(queue, { initial: [car], keepPrevious: true });
    const row = useStateOf(queue, 1, { initial: car });
    const cars = useStates(client?.stream('cars', input), { initial: new Map([['1', car]]) });
    const level = useStateOf(client?.stream('level', input), { initial: 0 });
    const chart = useLastEvents(client?.stream('speed', input), 5, { initial: [3] });
    const report = useRequest(client, 'report', { input, initial: 'Well' });
    const added = useRequest(client, 'add', { initial: 'None' });
    expectTypeOf(list.data).toEqualTypeOf<readonly Car[] | undefined>();
    expectTypeOf(useStateOf(queue, { initial: [] }).data).toEqualTypeOf(list.data);
    expectTypeOf(row.data).toEqualTypeOf<Car | undefined>();
    expectTypeOf(useLatest(queue, 1)).toEqualTypeOf<Car | undefined>();
    // @ts-expect-error A list's data is all its rows.
    useStateOf(queue, { initial: car });
    // @ts-expect-error The data of one key is a row.
    useStateOf(queue, 1, { initial: [car] });
    // @ts-expect-error The answer is text.
    useRequest(client, 'report', { input, initial: 1 });
    // @ts-expect-error The input is another request's.
    useRequest(client, 'rename', { input, keepPrevious: true });
    const names = [list.data?.[0], row.data, cars.data.get('1')].map((one) => one?.name);
    return [
      names,
      list.status,
      level.data,
      chart.data,
      report.data,
      added.data,
      added.status,
    ].join();
  }
  expect(renderToString(<Panel />)).toBe('Ant,Ant,Ant,loading,0,3,Well,None,idle');
});

it('names what is wrong with the arguments of a hook', () => {
  const rendering = (hook: () => unknown) => () => {
    const Panel = () => void hook();
    renderToString(<Panel />);
  };
  expect(rendering(() => useLastEvents(undefined, 0))).toThrow(/count.*a whole number above 0/);
  expect(rendering(() => useEvents(NEVER as never, () => {}))).toThrow('client.stream()');
});
