/*
 * How much may be on its way to one client. Kernel buffers and proxies hide megabytes, so only the
 * client's answer to a ping shows what has arrived. For states the window follows the link's speed,
 * which keeps the queue in the network, and with it the age of what the client shows, short.
 */
import { Queue } from '../../core/queue.js';

const EVENT_WINDOW = 2 ** 20;
const MIN = 256;
const INITIAL = 1024;
const MAX = 8 * 2 ** 20;
// A quick link may have this much however little it carries, so that it is seldom asked to answer.
const COMFORTABLE = 16 * 1024;
// How long a queue the window may build on a link, at the best speed that the link has shown.
const MAX_QUEUE_TIME = 400;
// How much of the feed the window holds, in case the link suddenly slows.
const FEED_TIME = 150;
const BURST_DECAY = 0.99;
// A link that slows is noticed within two of these. With many clients it grows, to bound the pongs.
const MIN_PATIENCE = 50;
const PATIENCE_PER_CLIENT = 0.5;

interface Probe {
  readonly sent: number;
  readonly time: number;
  readonly acknowledged: number;
  readonly acknowledgedAt: number;
}

export class SendWindow {
  readonly #adapts: boolean;
  readonly #probes = new Queue<Probe>();
  #size: number;
  #sent = 0;
  #probed = -Infinity;
  #acknowledged = 0;
  #acknowledgedAt = 0;
  #burst = 0;
  #probedAt = 0;
  #bestRoundTrip = Infinity;
  #lastRoundTrip = Infinity;
  #isOverdue = false;

  constructor(adapts: boolean) {
    this.#adapts = adapts;
    this.#size = adapts ? INITIAL : EVENT_WINDOW;
    // Only a window that adapts needs a first probe, to learn the round trip of an empty link.
    if (!adapts) this.#probed = 0;
  }

  get room(): number {
    return this.#isOverdue ? 0 : this.#size - (this.#sent - this.#acknowledged);
  }

  /** Notes a burst, so that a link that can afford it gets room to take the next one whole. */
  expect(bytes: number): void {
    this.#burst = Math.max(bytes, this.#burst * BURST_DECAY);
  }

  add(bytes: number): void {
    this.#sent += bytes;
  }

  /** The number to send in a ping now, if one is due. */
  probe(now: number, clients: number): number | undefined {
    const patience = this.#adapts
      ? Math.max(MIN_PATIENCE, clients * PATIENCE_PER_CLIENT)
      : Infinity;
    const oldest = this.#probes.at(0);
    this.#isOverdue = !!oldest && now - oldest.time > 2 * this.#lastRoundTrip + patience;
    const unprobed = this.#sent - this.#probed;
    const isStale = unprobed > 0 && !oldest && now - this.#probedAt >= patience;
    if (unprobed < this.#size / 2 && !isStale) return undefined;
    this.#probedAt = now;
    const sent = (this.#probed = this.#sent);
    this.#probes.push({
      sent,
      time: now,
      acknowledged: this.#acknowledged,
      acknowledgedAt: this.#acknowledgedAt,
    });
    return sent;
  }

  /** The client has all that was sent before the ping numbered `n`. */
  acknowledge(n: number, now: number): void {
    for (let probe; (probe = this.#probes.at(0)) && probe.sent <= n;) {
      this.#probes.shift();
      this.#isOverdue = false;
      this.#acknowledged = probe.sent;
      this.#acknowledgedAt = now;
      if (this.#adapts) this.#adapt(probe, now);
    }
  }

  #adapt(probe: Probe, now: number): void {
    const roundTrip = (this.#lastRoundTrip = Math.max(now - probe.time, 0.01));
    this.#bestRoundTrip = Math.min(this.#bestRoundTrip, roundTrip);
    const delivered = probe.sent - probe.acknowledged;
    // A little that came through quickly says nothing of how much the link could carry.
    const wasQueued = roundTrip > this.#bestRoundTrip + MAX_QUEUE_TIME / 2;
    if (delivered < this.#size / 4 && !wasQueued) return;
    const linkRate = delivered / roundTrip;
    const feedRate = delivered / Math.max(now - probe.acknowledgedAt, roundTrip);
    const affordable = linkRate * (this.#bestRoundTrip + MAX_QUEUE_TIME);
    const needed = Math.max(
      feedRate * (this.#bestRoundTrip + FEED_TIME),
      COMFORTABLE,
      2 * this.#burst,
    );
    this.#size = Math.max(MIN, Math.min(this.#size * 2, affordable, needed, MAX));
  }
}
