import { dial, states } from '../channels/actorwire.js';
import { check, crash, Tally } from '../lib/check.js';

let url, client, subscriptions, arrivals;

export function aimAt(serverUrl) {
  url = serverUrl;
}

/** A newcomer gets the latest state of every key, once. */
export async function readSnapshot(count, version) {
  const snapshot = new Tally();
  const names = new Set();
  const newcomer = await dial(url, states, ({ name, seq }) => {
    if (seq !== version) crash(`Key ${name} came at version ${seq}, not ${version}.`);
    names.add(name);
    snapshot.add();
  });
  await snapshot.reach(count);
  check('Keys', names.size, count);
  await newcomer.close();
}

/** Joins the topics, and waits for the stored state of each. */
export async function joinTopics(count, version) {
  client ??= await dial(url, states);
  arrivals = new Tally();
  subscriptions = Array.from({ length: count }, (_, index) => {
    let expected = version;
    const next = ({ name, seq }) => {
      if (name !== String(index) || seq !== expected++) crash(`room-${index} got ${name}, ${seq}.`);
      arrivals.add();
    };
    return client.topic(`room-${index}`).subscribe({ next, error: crash });
  });
  await arrivals.reach(count);
}

/** Waits for one live update in each topic, then leaves them all. */
export async function leaveTopics(count) {
  await arrivals.reach(2 * count);
  for (const subscription of subscriptions) subscription.unsubscribe();
  // The answer shows that the server has read all that was sent before.
  check('Sum', await client.request('add', { a: 1, b: 2 }), 3);
}

export async function sendCommands(count) {
  client ??= await dial(url, states);
  const send = (_, entryid) => client.send({ sender: 'bench', entryid, command: true });
  await Promise.all(Array.from({ length: count }, send));
}
