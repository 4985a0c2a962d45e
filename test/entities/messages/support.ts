import { ActorwireError } from 'actorwire';
import { Entity, spawnEntities, type Entities, type EntityOptions } from 'actorwire/entities';
import * as z from 'zod';
import { newSystem } from '../support.js';

const Notes = z.array(z.string());
type Notes = z.infer<typeof Notes>;

/** What a test and the pads of one node share. */
interface Desk {
  pads: Entities<Pad>;
  /** Every attempt of `note`, whether or not it took effect. */
  readonly attempts: { id: string; text: string; messageId: string }[];
  /** Runs first in each attempt of `note`, and may throw or wait. */
  before: (text: string, id: string) => void | Promise<void>;
}

/** Keeps the texts that it is sent, and does whatever else a test asks in one of its turns. */
export class Pad extends Entity<Pad, Notes> {
  constructor(private readonly desk: Desk) {
    super();
  }

  note(text: string): void | Promise<void> {
    this.desk.attempts.push({ id: this.id, text, messageId: this.ctx.messageId });
    this.setState([...this.state, text]);
    return this.desk.before(text, this.id);
  }

  notes() {
    return this.state;
  }

  send(to: string, ...texts: string[]) {
    for (const text of texts) this.ctx.send(this.desk.pads.get(to), 'note', text);
  }

  sendAndFail(to: string, text: string) {
    this.send(to, text);
    throw new ActorwireError('NO', 'Changed its mind.');
  }

  sendAndGo(to: string, text: string) {
    this.send(to, text);
    this.deleteState();
  }

  /** Notes the count, and passes one less on to the next of `ring`. */
  pass(ring: string[], count: number) {
    this.setState([...this.state, String(count)]);
    const next = ring[(ring.indexOf(this.id) + 1) % ring.length]!;
    if (count > 0) this.ctx.send(this.desk.pads.get(next), 'pass', ring, count - 1);
  }

  remind(key: string, time: number | Date, text: string) {
    this.ctx.schedule(key, time, 'note', text);
  }

  forget(key: string) {
    this.ctx.unschedule(key);
  }

  reminders() {
    return Object.fromEntries(this.ctx.scheduled);
  }

  clear() {
    this.deleteState();
  }

  /** A function cannot cross nodes, so this is for one node only. */
  run<T>(work: (ctx: Pad['context']) => T) {
    return work(this.ctx);
  }

  get context() {
    return this.ctx;
  }
}

export const PAD = { state: Notes, initial: (): Notes => [] };

/** Pads in a system of their own, as one process has them. */
export function openPads(options: Partial<EntityOptions<Notes>> & { name?: string } = {}) {
  const { name = 'pad', ...rest } = options;
  const node = newSystem();
  const desk: Desk = { pads: undefined as never, attempts: [], before: () => {} };
  desk.pads = spawnEntities(node.system, name, () => new Pad(desk), { ...PAD, ...rest });
  const { pads } = desk;
  return Object.assign(desk, node, {
    /** The texts that a pad has, once all that is due has been delivered. */
    async notesOf(id: string) {
      await node.system.settled();
      return pads.get(id).ask('notes');
    },
    /** Makes `note` throw for these texts, and for no others. */
    failOn(texts: string[], error: unknown = new Error('It is broken.')) {
      desk.before = (text) => {
        if (texts.includes(text)) throw error;
      };
    },
  });
}
