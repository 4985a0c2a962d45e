import type { Server } from 'node:http';
import { Actor, type ActorSystem } from 'actorwire';
import { StatusWs } from 'actorwire/node';
import { pulseChannel } from '../contract.js';

/** Gives ten numbered pulses a second, so that a page can count any that it did not get. */
class Meter extends Actor<Meter> {
  readonly #emit: (number: number) => void;
  #count = 0;

  constructor(emit: (number: number) => void) {
    super();
    this.#emit = emit;
  }

  protected override started(): void {
    this.ctx.runInterval(100, () => this.#emit(++this.#count));
  }
}

export async function servePulses(server: Server, system: ActorSystem) {
  // #region faults
  const pulses = await StatusWs.listen(pulseChannel, {
    server,
    path: '/pulses',
    replay: { maxMessages: 60 }, // six seconds, so that a long cut outlasts it
  });

  // A direct send keeps its place among broadcasts, so it marks the end of a replay.
  pulses.peerEvents$.subscribe(({ type, peer }) => {
    if (type === 'connect' || type === 'resume') peer.send({ kind: 'live' });
  });
  // #endregion

  const emit = (number: number): void => pulses.broadcast({ kind: 'pulse', number });
  system.spawn(() => new Meter(emit), { name: 'meter' });
  return pulses;
}
