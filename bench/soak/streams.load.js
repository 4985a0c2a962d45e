// The clients of the soak's streams, which share the process of load.js.
import { setTimeout as sleep } from 'node:timers/promises';
import { filter, firstValueFrom, throwError, timeout } from 'rxjs';
import { check, crash } from '../lib/check.js';
import { checkVehicle, vehicle } from '../lib/vehicle.js';
import { HISTORY, streams, VEHICLES } from './contract.js';
import { cut, openLink } from './link.js';

const STAY = 200;
const THROTTLE = 250;
const PATIENCE = 20_000;
const WAYS = ['leaves', 'resumes', 'vanishes'];

const residents = [];

/** Waits for a value, and names `what` it waited for if none comes. */
function first(what, source, isWanted = () => true) {
  const giveUp = () => throwError(() => new Error(`${what} did not come.`));
  return firstValueFrom(source.pipe(filter(isWanted), timeout({ first: PATIENCE, with: giveUp })));
}

/** Checks every state and event as it comes. A throw in a subscriber reaches `errors$`. */
function watchShared(url, throttle) {
  const link = openLink(url, streams);
  const { client } = link;
  // A lost connection loses no data, and the client tries again.
  client.errors$.subscribe(
    (error) => ['UNAVAILABLE', 'TIMEOUT'].includes(error.code) || crash(error),
  );
  const [vehicles, log] = [
    client.stream('vehicles', undefined, { throttle }),
    client.stream('log'),
  ];
  vehicles.subscribe((state) =>
    checkVehicle(state, vehicle(Number(state.id.slice(1)), state.tick)),
  );
  const logged = { count: 0, last: undefined };
  log.gaps$.subscribe(crash);
  log.subscribe((tick) => {
    if (logged.count++ > 0) check('Logged tick', tick, logged.last + 1);
    logged.last = tick;
  });
  return { link, client, vehicles, log, logged };
}

export async function visitStreams(url, number) {
  const way = WAYS[number % WAYS.length];
  const { link, client, log, logged } = watchShared(url, number % 2 ? THROTTLE : 0);
  const [counter, beats] = [client.stream('counter', number), client.stream('beats', number)];
  // Both are left open, for the server to clear up.
  counter.subscribe();
  beats.subscribe();
  await Promise.all([
    first('A beat', beats),
    first('The history', log.status$, (status) => status === 'live'),
  ]);
  if (logged.last >= HISTORY) check('A whole history came', logged.count >= HISTORY, true);
  check('Count', await client.request('bump', number), 1);
  check('Receipt', await first('A receipt', client.stream('receipts', number)), number);
  await sleep(STAY);
  const bumped = client.request('bump', number).then((count) => check('Count', count, 2));
  await Promise.all([bumped, way === 'resumes' && cut(link)]);
  await first('The second count', counter.latest$, (state) => state?.count === 2);
  if (way === 'vanishes') await cut(link);
  await client.close();
}

export function stayOnStreams(url) {
  residents.push(watchShared(url, 0), watchShared(url, THROTTLE));
  // This one stops reading whenever its states have loaded.
  const deaf = openLink(url, streams);
  deaf.client.errors$.subscribe();
  deaf.client.stream('log').subscribe();
  deaf.client.stream('vehicles').status$.subscribe((now) => now === 'live' && deaf.socket.pause());
}

/** The clients that stayed throughout have the last tick's vehicles and event, and no others. */
export async function residentHasStreams(ticks) {
  const isLast = (map) =>
    map.size === VEHICLES && [...map.values()].every((v) => v.tick === ticks - 1);
  for (const { vehicles, log, logged } of residents) {
    await first('The last vehicles', vehicles.latest$, isLast);
    if (logged.last !== ticks - 1) await first('The last event', log, (tick) => tick === ticks - 1);
  }
}
