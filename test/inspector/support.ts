import { Actor, ActorSystem, ActorwireError, connect } from 'actorwire';
import { defineChannel, defineStream } from 'actorwire';
import { Entity, memoryStore, spawnEntities, type EntityOptions } from 'actorwire/entities';
import { startInspector, type InspectorOptions } from 'actorwire/inspector';
import { StatusWs } from 'actorwire/node';
import { Subject } from 'rxjs';
import { expect, onTestFinished } from 'vitest';
import * as z from 'zod';
import { inspection } from '../../src/inspector/contract.js';

export const TOKEN = 'token-0f9a77c1';
export const MARKUP = `<img src=x onerror="document.title='run'">`;
export const eventually = <T>(read: () => T) => expect.poll(read, { timeout: 20_000 });

export const shop = defineChannel({
  streams: {
    orders: defineStream({
      params: z.string(),
      list: z.object({ id: z.int() }),
      key: ({ id }) => id,
    }),
    news: defineStream({ event: z.string() }),
  },
  requests: {
    ship: { input: z.int(), output: z.void() },
    crash: { input: z.string(), output: z.void() },
  },
});

export class Printer extends Actor<Printer> {
  print(done: Promise<void>) {
    return done;
  }
  jam(text: string) {
    throw new Error(text);
  }
}

const Parcel = z.object({ step: z.string(), weight: z.number(), note: z.string() });
type Parcel = z.output<typeof Parcel>;

/** Parcels that send their notes to a depot, which parks them for as long as `isDepotShut`. */
export function spawnParcels(
  system: ActorSystem,
  options: Pick<EntityOptions<unknown>, 'store' | 'placement'> = { store: memoryStore() },
) {
  const world = { isDepotShut: true, received: [] as string[] };
  class Depot extends Entity<Depot, number> {
    receive(note: string) {
      if (world.isDepotShut) throw new Error(`Shut for ${note}`);
      world.received.push(note);
    }
  }
  class Sender extends Entity<Sender, Parcel> {
    set(parcel: Parcel) {
      this.setState(parcel);
    }
    post(depot: string, ...notes: string[]) {
      for (const note of notes) this.ctx.send(depots.get(depot), 'receive', note);
    }
    remind(time: number) {
      this.ctx.schedule('reminder', time, 'post', 'east');
      this.setAlarm(time);
    }
  }
  const parcels = spawnEntities(system, 'parcel', () => new Sender(), {
    ...options,
    state: Parcel,
    initial: () => ({ step: 'new', weight: 0, note: '' }),
    indexes: { step: ({ step }) => step, weight: ({ weight }) => weight },
  });
  const depots = spawnEntities(system, 'depot', () => new Depot(), {
    ...options,
    state: z.int(),
    initial: () => 0,
    delivery: { maxAttempts: 1 },
  });
  return { parcels, depots, world };
}

/** A small application with an inspector. Its identities and its refusals both hold the token. */
export async function startShop(options: InspectorOptions = {}) {
  const system = new ActorSystem();
  const changed = new Subject<void>();
  /** For each warehouse whose query fails, the message. */
  const broken = new Map<string, string>();
  const server = await StatusWs.listen(shop, {
    authenticate({ token }) {
      if (token !== TOKEN) throw new ActorwireError('UNAUTHORIZED', `${token} is no token.`);
      return { token };
    },
    streams: {
      orders: {
        allow: () => true,
        on: () => [changed],
        query(warehouse) {
          if (broken.has(warehouse)) throw new Error(broken.get(warehouse));
          return [{ id: 1 }];
        },
      },
      news: { allow: () => true },
    },
    requests: {
      ship: () => {},
      crash(text) {
        throw new Error(text);
      },
    },
  });
  for (const { errors$ } of [server, system]) errors$.subscribe();
  const store = memoryStore();
  const { parcels, depots, world } = spawnParcels(system, { store });
  const entities = [parcels, depots];
  const inspector = await startInspector({ server, system, entities, ...options });
  onTestFinished(async () => {
    await Promise.all([inspector.close(), server.close(), system.shutdown()]);
  });

  function customer(token = TOKEN) {
    const client = connect(`${server.url}/?token=${token}`, shop, { token: () => token });
    client.errors$.subscribe();
    onTestFinished(() => client.close());
    return client;
  }

  /** A client of the channel that the page uses. */
  function viewer() {
    const client = connect(`${inspector.url.replace('http', 'ws')}live`, inspection);
    client.errors$.subscribe();
    onTestFinished(() => client.close());
    return client;
  }

  return {
    system,
    server,
    inspector,
    changed,
    broken,
    store,
    parcels,
    depots,
    world,
    customer,
    viewer,
  };
}
