// The server process of the channel rows.
import { sensors, status } from '../lib/status.js';
import { now } from '../lib/timing.js';
import { serve } from './index.js';

let server, extra, endFeed;
let sent = 0;

export async function listen(contender, { limits, extraEntries = 0 }) {
  if (extraEntries > 0) extra = sensors(extraEntries);
  server = await serve(contender, limits);
  return server.url;
}

export const connections = () => server.connections();

/** Broadcasts `count` messages in one turn of the event loop. */
export function burst(count) {
  for (let index = 0; index < count; index++) server.broadcast(status(sent++, 0, extra));
}

/** Broadcasts `count` messages at `rate` a second. Gives the number sent since `listen`. */
export function feed(rate, count) {
  const start = now();
  const dueAt = (index) => start + (1000 * index) / rate;
  let index = 0;
  return new Promise((resolve) => {
    const timer = setInterval(() => {
      // A late tick sends all that is due, so a slow server cannot lower the rate.
      for (const time = now(); index < count && dueAt(index) <= time; index++) {
        server.broadcast(status(sent++, Math.floor(dueAt(index))));
      }
      if (index === count) endFeed();
    }, 1);
    endFeed = () => {
      clearInterval(timer);
      resolve(sent);
    };
  });
}

export const stopFeed = () => endFeed();
