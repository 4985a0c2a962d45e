import * as React from 'react';
import { flushSync } from 'react-dom';
import { createRoot } from 'react-dom/client';
import {
  useClient,
  useLastEvents,
  useLatest,
  useRequest,
  useStateOf,
  useStates,
} from 'actorwire/react';
import { garage } from './contract.js';

export interface Table {
  url: string;
  panel: keyof typeof panels;
  tenant: string;
  user?: string;
  keepPrevious?: boolean;
  /** The text from which `initial` is made. It stays the same object unless `isInline`. */
  initial?: string;
  isInline?: boolean;
  /** Makes the panel `one` watch another stream. */
  isOtherStream?: boolean;
}

type Car = { id: string; name: string };

const useGarage = ({ url, user }: Table) => useClient(url, garage, { clientKey: user });
const namesOf = (cars: Iterable<Car> = []) => [...cars].map(({ name }) => name).join();
const carOf = (name: string) => ({ id: '1', name });

function useOptions<Data>(table: Table, make: (text: string) => Data) {
  const { initial: text, isInline, keepPrevious } = table;
  const initial = React.useMemo(() => (text ? make(text) : undefined), [text, isInline && {}]);
  return { initial, keepPrevious };
}

/** Each of these gives a status, and its data as text. */
const panels = {
  list(table: Table) {
    const options = useOptions(table, (text) => [carOf(text)]);
    const { status, data } = useStateOf(useGarage(table)?.stream('queue', table), options);
    return [status, namesOf(data)];
  },
  row(table: Table) {
    const stream = useGarage(table)?.stream('queue', table);
    const { status, data } = useStateOf(stream, 1, useOptions(table, carOf));
    return [status, data?.name];
  },
  states(table: Table) {
    const options = useOptions(table, (text) => new Map([['1', carOf(text)]]));
    const { status, data } = useStates(useGarage(table)?.stream('cars', table), options);
    return [status, namesOf(data.values())];
  },
  one(table: Table) {
    const stream = useGarage(table)?.stream(table.isOtherStream ? 'visits' : 'motto', table);
    const { status, data } = useStateOf(stream, useOptions(table, String));
    return [status, data];
  },
  chart(table: Table) {
    const options = useOptions(table, (text) => [text]);
    const { status, data } = useLastEvents(useGarage(table)?.stream('visitors', table), 5, options);
    return [status, data.join()];
  },
  request(table: Table) {
    const options = { input: { tenant: table.tenant }, ...useOptions(table, String) };
    const { status, data, send } = useRequest(useGarage(table), 'report', options);
    app.refresh = () => void send(options.input);
    return [status === 'done' ? 'live' : status, data];
  },
  rows(table: Table) {
    const { status, data } = useStateOf(useGarage(table)?.stream('queue', table));
    return [status, data?.map((car) => <Row key={car.id} car={car} />)];
  },
  latest(table: Table) {
    return [useLatest(useGarage(table)?.stream('queue', table), 1)?.name];
  },
};

const Row = React.memo(function Row({ car }: { car: Car }) {
  React.useEffect(() => void app.rows.push(car.name));
  return `${car.name};`;
});

function Panel(table: Table) {
  const [status, data] = panels[table.panel](table);
  React.useLayoutEffect(() => void app.commits.push(container.textContent));
  return (
    <>
      {status}
      {data && ' '}
      {data}
    </>
  );
}

const container = document.querySelector('main')!;
const root = createRoot(container);

const app = {
  /** The text of the page at each commit of the panel, and the name of each row that was committed. */
  commits: [] as string[],
  rows: [] as string[],
  refresh: () => {},
  render(table: Table) {
    const panel = <Panel key={table.panel} {...table} />;
    flushSync(() => root.render(<React.StrictMode>{panel}</React.StrictMode>));
    return container.textContent;
  },
};

declare global {
  interface Window {
    table: typeof app;
  }
}
window.table = app;
