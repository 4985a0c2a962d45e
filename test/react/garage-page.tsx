import * as React from 'react';
import { flushSync } from 'react-dom';
import { createRoot } from 'react-dom/client';
import { BehaviorSubject } from 'rxjs';
import { isRequestError, type ClientState } from 'actorwire';
import {
  useClient,
  useClientState,
  useEvents,
  useLastEvents,
  useLatest,
  useRequest,
  useStateOf,
  useStates,
  type RequestResult,
  type StreamResult,
} from 'actorwire/react';
import { garage } from './contract.js';

export interface Scene {
  url: string;
  tenant: string;
  /** Each is a panel's name and, after a space, its argument. */
  panels: string[];
  isHidden?: boolean;
  /** The argument of the panels that name none. A change remounts nothing. */
  arg?: string;
  /** A change remounts every panel. */
  page?: number;
}

type Props = Pick<Scene, 'url' | 'tenant'> & { arg: string };

const useGarage = (url: string) => useClient(url, garage, { backoff: { initial: 5, max: 20 } });

function textOf({ status, error, retry }: StreamResult, data: unknown, gap?: { reason: string }) {
  app.retry = retry;
  return [status, error?.code, gap?.reason, String(data ?? '')].filter(Boolean).join(' ');
}

const mock = { value: new BehaviorSubject(1), state: new BehaviorSubject<ClientState>('open') };

const panels: Record<string, (props: Props) => React.ReactNode> = {
  cars({ url, tenant }) {
    const cars = useStates(useGarage(url)?.stream('cars', { tenant }));
    return textOf(cars, [...cars.data.values()].map(({ name }) => name).join());
  },
  car({ url, tenant, arg }) {
    const car = useStateOf(useGarage(url)?.stream('cars', { tenant }), arg);
    return textOf(car, car.data?.name);
  },
  level({ url, tenant }) {
    const level = useStateOf(useGarage(url)?.stream('level', { tenant }));
    return textOf(level, level.data);
  },
  topic({ url, tenant, arg }) {
    return useLatest(useGarage(url)?.topic(tenant), arg)?.name ?? '?';
  },
  wholeTopic({ url, tenant }) {
    const states = useStates(useGarage(url)?.topic(tenant));
    return textOf(states, states.data.size);
  },
  events({ url, tenant, arg }) {
    const [last, setLast] = React.useState<number>();
    const stream = useGarage(url)?.stream(arg === 'speed' ? 'speed' : 'alarms', { tenant });
    const events = useEvents(stream, (event) => {
      if (event < 0) throw new Error('Below zero');
      app.heard.push(`${tenant}${event}`);
      setLast(event);
    });
    return textOf(events, last, events.gap);
  },
  chart({ url, tenant, arg }) {
    const chart = useLastEvents(useGarage(url)?.stream('speed', { tenant }), Number(arg));
    return textOf(chart, chart.data, chart.gap);
  },
  report({ url, tenant }) {
    const input = { tenant };
    const { status, data, error, send } = useRequest(useGarage(url), 'report', { input });
    app.refresh = () => send(input);
    return [status, error?.code, data].filter(Boolean).join(' ');
  },
  rename({ url }) {
    const { status, data, error, send } = useRequest(useGarage(url), 'rename');
    app.rename = (name) => send({ id: 'a', name });
    const why = isRequestError(error, garage, 'rename') ? error.data.word : error?.code;
    return [status, why, data].filter(Boolean).join(' ');
  },
  order({ url }) {
    const { status, send } = useRequest(useGarage(url), 'rename');
    return (
      <button disabled={status === 'loading'} onClick={() => send({ id: 'a', name: 'Ant' })}>
        {status}
      </button>
    );
  },
  editor({ url, tenant }) {
    const { data } = useStates(useGarage(url)?.stream('cars', { tenant }));
    return <Editor url={url} cars={data} />;
  },
  visits({ url, tenant }) {
    const visits = useStateOf(useGarage(url)?.stream('visits', { tenant }));
    return textOf(visits, visits.data);
  },
  search({ url, tenant }) {
    return useRequest(useGarage(url), 'search', { input: { tenant } }).data;
  },
  page({ url, tenant, arg }) {
    const input = { tenant, ...JSON.parse(arg) };
    const { data, error } = useRequest(useGarage(url), 'page', { input });
    return data ?? error?.code;
  },
  session({ url, tenant, arg }) {
    const options = { token: () => tenant, backoff: { initial: 5, max: 20 } };
    const state = useClientState(useClient(url, garage, options));
    if (arg === tenant) throw new Promise(() => {});
    return state;
  },
  client({ url }) {
    const client = useGarage(url);
    React.useEffect(() => void (client && app.heard.push(client.state)), [client]);
    return useClientState(client);
  },
  mock() {
    const value = useLatest({ latestOf: () => mock.value.asObservable() }, 'a');
    return `${useClientState({ state$: mock.state.asObservable() })} ${value}`;
  },
  neverCommits({ url, tenant }) {
    const client = useGarage(url);
    useLatest(client?.topic(tenant), 'a');
    useStates(client?.stream('cars', { tenant }));
    useEvents(client?.stream('alarms', { tenant }), () => {});
    useLastEvents(client?.stream('speed', { tenant }), 5);
    useRequest(client, 'report', { input: { tenant } });
    if (client) app.heard.push('rendered');
    throw new Promise(() => {});
  },
};

/** Selects the car that it has added, which its parent must have by then. */
function Editor({ url, cars }: { url: string; cars: ReadonlyMap<string, unknown> }) {
  const client = useGarage(url);
  const { send } = useRequest(client, 'add');
  const [selected, select] = React.useState<string>();
  app.add = async (id, byHook) =>
    select(byHook ? (await send(id)).data : await client!.request('add', id));
  if (selected && !cars.has(selected)) app.heard.push(`no ${selected}`);
  return selected;
}

const Panel = React.memo(function Panel({ name, ...props }: Props & { name: string }) {
  const text = panels[name]!(props);
  React.useEffect(() => void app.commits.push(String(text)));
  return typeof text === 'string' ? `${text};` : <>{text};</>;
});

const container = document.querySelector('main')!;
const root = createRoot(container);
const Activity = React.Activity ?? (({ children }) => children);
const realFrame = requestAnimationFrame;
const frames: FrameRequestCallback[] = [];
let renders = 0;

const app = {
  /** The text of each panel, every time that it was committed. */
  commits: [] as string[],
  heard: [] as string[],
  mock,
  version: React.version,
  retry: () => {},
  add: undefined as ((id: string, byHook: boolean) => Promise<void>) | undefined,
  refresh: undefined as (() => Promise<RequestResult<string>>) | undefined,
  rename: undefined as ((name: string) => Promise<RequestResult<string>>) | undefined,

  /** A panel whose name starts with `+` is never hidden. With `force`, panels with equal props render too. */
  render({ panels, isHidden, page, arg: sharedArg = '', ...props }: Scene, force = false) {
    if (force) renders++;
    const children = panels.map((panel) => {
      const [name = '', arg = sharedArg] = panel.replace('+', '').split(' ');
      const mode = isHidden && !panel.startsWith('+') ? 'hidden' : 'visible';
      return (
        <Activity key={`${page} ${panel}`} mode={mode}>
          <React.Suspense>
            <Panel name={name} arg={arg} {...props} {...{ renders }} />
          </React.Suspense>
        </Activity>
      );
    });
    flushSync(() => root.render(<React.StrictMode>{children}</React.StrictMode>));
    return container.textContent;
  },

  /** From here on, only `drawFrame` draws a frame, and no timer stands in for one. */
  async holdFrames() {
    await new Promise(realFrame);
    Object.assign(window, {
      requestAnimationFrame: (task: FrameRequestCallback) => frames.push(task),
      setTimeout: () => 0,
    });
  },
  drawFrame: () => frames.splice(0).forEach((task) => task(0)),
};

declare global {
  interface Window {
    garage: typeof app;
  }
}
window.garage = app;
