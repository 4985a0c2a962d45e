import { startPair } from '../channels/pair.js';

const MAX_DELAY = 250;

/** Feeds at `rate` until the time is up, or until over 1% of the planned deliveries were late. */
async function probe({ server, load }, rate, { clients, duration }) {
  const count = Math.ceil((rate * duration) / 1000);
  const allowed = (count * clients) / 100;
  await load.watchDelay(MAX_DELAY, allowed);
  await Promise.all([server.startMeter(), load.startMeter()]);
  const fed = server.feed(rate, count);
  await Promise.race([fed, load.tooManyLate()]);
  await server.stopFeed();
  await load.received(await fed);
  const meters = await Promise.all([server.stopMeter(), load.stopMeter()]);
  const [serverBusy, loadBusy] = meters.map(({ cpu, elapsed }) => Math.round(cpu / elapsed / 10));
  const note = `CPU: server ${serverBusy}%, clients ${loadBusy}%`;
  return (await load.late()) <= allowed ? { value: rate, note } : undefined;
}

export default {
  name: 'steady',
  section: 'Channel',
  title: 'Steady feed to 1,000 clients: highest rate with p99 delay under 250 ms',
  unit: 'messages/s',
  better: 'higher',
  size: { clients: 1000, duration: 2000, firstRate: 50, precision: 1.05, maxProbes: 14 },
  smoke: { clients: 20, duration: 150, maxProbes: 2 },
  contenders: ['actorwire', 'Socket.IO'],
  targets: [{ of: 'actorwire', to: 'Socket.IO', must: 4, aim: 10 }],
  async measure({ contender, size, start }) {
    const pair = await startPair(start, contender);
    await pair.connect(size.clients);
    await probe(pair, size.firstRate, size);
    let best = { value: 0, note: 'no rate held' };
    let tooFast = Infinity;
    let rate = size.firstRate;
    for (let left = size.maxProbes; left > 0 && tooFast / best.value > size.precision; left--) {
      const held = await probe(pair, rate, size);
      if (held) best = held;
      else tooFast = rate;
      if (tooFast === Infinity) rate *= 2;
      else rate = best.value > 0 ? Math.sqrt(best.value * tooFast) : rate / 2;
    }
    return best;
  },
};
