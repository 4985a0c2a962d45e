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
// A ping is sent about this often. The time grows with the number of clients, to bound the pongs.
const MIN_PATIENCE = 50;
const PATIENCE_PER_CLIENT = 4;
// A client of events is asked only so that its lag can be measured, and so this many times more seldom.
const EVENT_PATIENCE_FACTOR = 10;

// While messages seem to queue, the round trip of the empty link is measured again this often.
const REMEASURE_PERIOD = 5000;

interface Probe {
  readonly sent: number;
  readonly time: number;
  readonly acknowledged: number;
}

export class SendWindow {
  readonly #probes = new Queue<Probe>();
  #adapts = false;
  #size = EVENT_WINDOW;
  #sent = 0;
  #probed = 0;
  #acknowledged = 0;
  #probedAt: number;
  #bestRoundTrip = Infinity;
  #lastRoundTrip = Infinity;
  #measuredAt = 0;
  #isOverdue = false;

  constructor(now: number) {
    this.#probedAt = now;
  }

  /** Whether its size follows the link's speed. */
  get adapts(): boolean {
    return this.#adapts;
  }

  /** Whether a ping is due before anything else is sent, to measure the empty link. */
  get wantsEmptyProbe(): boolean {
    return this.#probed === -Infinity;
  }

  /** Whether something was sent that no ping has followed yet. */
  get hasUnprobed(): boolean {
    return this.#sent > this.#probed;
  }

  get room(): number {
    return this.#isOverdue ? 0 : this.#size - (this.#sent - this.#acknowledged);
  }

  /** How long the oldest ping has gone unanswered. */
  lag(now: number): number {
    return now - (this.#probes.at(0)?.time ?? now);
  }

  /** From now on the size follows the link's speed. A probe is due at once, to learn the round trip. */
  startAdapting(): void {
    if (this.#adapts) return;
    this.#adapts = true;
    this.#size = INITIAL;
    this.#probed = -Infinity;
  }

  add(bytes: number): void {
    this.#sent += bytes;
  }

  /** The number to send in a ping now, if one is due. */
  probe(now: number, clients: number): number | undefined {
    const factor = this.#adapts ? 1 : EVENT_PATIENCE_FACTOR;
    const patience = Math.max(MIN_PATIENCE, clients * PATIENCE_PER_CLIENT) * factor;
    const oldest = this.#probes.at(0);
    this.#isOverdue =
      this.#adapts && !!oldest && now - oldest.time > 2 * this.#lastRoundTrip + patience;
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
    // A rise in latency looks like a queue, and would shrink the window for good. Only a ping with
    // nothing before it tells the two apart.
    const isEmpty = this.#sent === this.#acknowledged && this.#probes.size === 0;
    const seemsQueued = this.#lastRoundTrip > this.#bestRoundTrip + MAX_QUEUE_TIME;
    if (isEmpty && seemsQueued && now - this.#measuredAt >= REMEASURE_PERIOD)
      this.#probed = -Infinity;
  }

  /** Shrinks the window at once, for a client that reports that its messages come late. */
  shrink(): void {
    if (this.#adapts) this.#size = MIN;
  }

  #adapt(probe: Probe, now: number): void {
    const roundTrip = (this.#lastRoundTrip = Math.max(now - probe.time, 0.01));
    const delivered = probe.sent - probe.acknowledged;
    if (delivered === 0) this.#measuredAt = now;
    if (delivered === 0 || roundTrip < this.#bestRoundTrip) this.#bestRoundTrip = roundTrip;
    // A few bytes that arrived quickly say nothing of how much the link could carry.
    const wasQueued = roundTrip > this.#bestRoundTrip + MAX_QUEUE_TIME / 2;
    if (delivered < this.#size / 4 && !wasQueued) return;
    const affordable = (delivered / roundTrip) * (this.#bestRoundTrip + MAX_QUEUE_TIME);
    // A ping follows half a window. More than that before it shows that the window held messages back.
    const needed = Math.max(delivered * 1.5, COMFORTABLE);
    this.#size = Math.max(MIN, Math.min(this.#size * MAX_GROWTH, affordable, needed, MAX));
  }
}
