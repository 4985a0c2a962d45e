// The entry of the process of the plant and the desk. It reports to the parent, and ends when the parent has gone.
import { startDesk } from '../desk/server.js';
import { startPlant } from '../plant/server.js';
import { toRows, type ActorRow } from './contract.js';

/** What this process tells its parent. The first report means that both servers are listening. */
export interface Report {
  readonly ports: { readonly plant: number; readonly desk: number };
  readonly inspectorUrl: string;
  readonly actors: ActorRow[];
}

// Ctrl-C reaches this process too. The parent then stops it, and so knows not to start another.
process.on('SIGINT', () => {});

const database = process.argv[2] ?? ':memory:';
const plant = await startPlant(database);
const desk = await startDesk(database);
const { system, machines } = plant;

const portOf = ({ url }: { url: string }): number => Number(new URL(url).port);
const ports = { plant: portOf(plant), desk: portOf(desk) };
const close = (): Promise<unknown> => Promise.all([plant.close(), desk.close()]);

function report(actors: ActorRow[]): void {
  // The callback takes the error of a send to a parent that has just gone.
  process.send?.({ ports, inspectorUrl: desk.inspectorUrl, actors } satisfies Report, () => {});
}

report([]);
// #region actors
system.inspect(500).subscribe((tree) => report(toRows(tree)));
// #endregion
process.on('message', () => machines.get('boiler').tell('crash'));

if (process.connected) process.once('disconnect', close);
else await close();
