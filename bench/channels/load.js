// The process that holds the clients of the channel rows.
import { check, crash, Tally } from '../lib/check.js';
import { checkStatus } from '../lib/status.js';
import { now, perSecond } from '../lib/timing.js';
import { open } from './index.js';

const CONNECTING_AT_ONCE = 100;

const clients = [];
const deliveries = new Tally();
let watch;

export async function connect(contender, url, count) {
  while (clients.length < count) {
    const length = Math.min(CONNECTING_AT_ONCE, count - clients.length);
    const opening = Array.from({ length }, () => open(contender, url, receiver()));
    clients.push(...(await Promise.all(opening)));
  }
}

function receiver() {
  let seq = 0;
  return (message) => {
    try {
      checkStatus(message, seq++);
    } catch (error) {
      crash(error);
    }
    if (watch && now() - message.due >= watch.maxDelay && ++watch.late > watch.allowed) {
      watch.exceeded();
    }
    deliveries.add();
  };
}

/** Waits until every client has the first `count` messages. */
export const received = (count) => deliveries.reach(count * clients.length);

/** Counts late deliveries from now on. */
export function watchDelay(maxDelay, allowed) {
  watch = { maxDelay, allowed, late: 0 };
  watch.tooMany = new Promise((resolve) => (watch.exceeded = resolve));
}

export const tooManyLate = () => watch.tooMany;
export const late = () => watch.late;

/** Keeps `inFlight` requests going on the first client, and gives the answers per second. */
export function request({ inFlight, ...timing }) {
  const [client] = clients;
  return perSecond(timing, async () => {
    const end = performance.now() + timing.duration / 4;
    let asked = 0;
    const lane = async (b) => {
      do {
        const a = asked++;
        check('Sum', await client.add(a, b), a + b);
      } while (performance.now() < end);
    };
    await Promise.all(Array.from({ length: inFlight }, (_, index) => lane(index)));
    return asked;
  });
}
