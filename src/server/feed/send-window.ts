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
const MAX_GROWTH = 3;
// Reading a pong costs as much as several writes, so a quick link is seldom asked for one.
const COMFORTABLE = 128 * 1024;
// How long a queue the window may build on a link, at the speed that the link has shown.
const MAX_QUEUE_TIME = 400;
// A link that slows is noticed within two of these. It grows with the clients, to bound the pongs.
const MIN_PATIENCE = 50;
const PATIENCE_PER_CLIENT = 4;

interface Probe {
  readonly sent: number;
  readonly time: number;
  readonly acknowledged: number;
}

export class SendWindow {
  readonly #adapts: boolean;
  readonly #probes = new Queue<Probe>();
  #size: number;
  #sent = 0;
  #probed: number;
  #acknowledged = 0;
  #probedAt = 0;
  #bestRoundTrip = Infinity;
  #lastRoundTrip = Infinity;
  #isOverdue = false;

  constructor(adapts: boolean) {
    this.#adapts = adapts;
    this.#size = adapts ? INITIAL : EVENT_WINDOW;
    // A window that adapts probes at once, to learn the round trip of an empty link.
    this.#probed = adapts ? -Infinity : 0;
  }

  get room(): number {
    return this.#isOverdue ? 0 : this.#size - (this.#sent - this.#acknowledged);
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
    this.#probes.push({ sent, time: now, acknowledged: this.#acknowledged });
    return sent;
  }

  /** The client has all that was sent before the ping numbered `n`. */
  acknowledge(n: number, now: number): void {
    for (let probe; (probe = this.#probes.at(0)) && probe.sent <= n;) {
      this.#probes.shift();
      this.#isOverdue = false;
      this.#acknowledged = probe.sent;
      if (this.#adapts) this.#adapt(probe, now);
    }
  }

  /** The client sees its messages come late, which among many clients a pong shows too late. */
  startOver(): void {
    if (this.#adapts) this.#size = MIN;
  }

  #adapt(probe: Probe, now: number): void {
    const roundTrip = (this.#lastRoundTrip = Math.max(now - probe.time, 0.01));
    this.#bestRoundTrip = Math.min(this.#bestRoundTrip, roundTrip);
    const delivered = probe.sent - probe.acknowledged;
    // A little that came through quickly says nothing of how much the link could carry.
    const wasQueued = roundTrip > this.#bestRoundTrip + MAX_QUEUE_TIME / 2;
    if (delivered < this.#size / 4 && !wasQueued) return;
    const affordable = (delivered / roundTrip) * (this.#bestRoundTrip + MAX_QUEUE_TIME);
    // What was in flight is half the window if the link kept up, and more if the window held it back.
    const needed = Math.max(delivered * 1.5, COMFORTABLE);
    this.#size = Math.max(MIN, Math.min(this.#size * MAX_GROWTH, affordable, needed, MAX));
  }
}
