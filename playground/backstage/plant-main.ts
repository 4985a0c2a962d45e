// The entry of the plant's process. It reports to the parent, and ends when the parent has gone.
import { startPlant } from '../plant/server.js';
import { toRows, type ActorRow } from './contract.js';

/** What this process tells its parent. The first report means that the plant is listening. */
export interface Report {
  readonly port: number;
  readonly actors: ActorRow[];
}

// Ctrl-C reaches this process too. The parent then stops it, and so knows not to start another.
process.on('SIGINT', () => {});

const { url, system, machines, close } = await startPlant(process.argv[2] ?? ':memory:');

function report(actors: ActorRow[]): void {
  // The callback takes the error of a send to a parent that has just gone.
  process.send?.({ port: Number(new URL(url).port), actors } satisfies Report, () => {});
}

report([]);
// #region actors
system.inspect(500).subscribe((tree) => report(toRows(tree)));
// #endregion
process.on('message', () => machines.get('boiler').tell('crash'));

if (process.connected) process.once('disconnect', close);
else await close();
