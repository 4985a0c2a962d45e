import type { ActorSystem, Reply } from 'actorwire';
import { Entity, spawnEntities, type Entities } from 'actorwire/entities';
import type { Observable } from 'rxjs';
import { expectTypeOf, test } from 'vitest';
import * as z from 'zod';
import * as mini from 'zod/mini';

const Vehicle = z.object({
  id: z.string(),
  mode: z.enum(['parked', 'moving']),
  stops: z.array(z.string()).default([]),
});
type Vehicle = z.infer<typeof Vehicle>;

class VehicleActor extends Entity<VehicleActor, Vehicle> {
  go(stop: string) {
    this.setState({ ...this.state, mode: 'moving', stops: [...this.state.stops, stop] });
    this.ctx.self.tell('go', this.id);
    // @ts-expect-error The state is read-only.
    this.state.mode = 'parked';
    return this.state.stops.length;
  }
}

test('messages, answers and states are typed', () => {
  expectTypeOf((system: ActorSystem) => {
    const factory = () => new VehicleActor();
    const initial = (id: string): Vehicle => ({ id, mode: 'parked', stops: [] });
    const vehicle = spawnEntities(system, 'vehicle', factory, {
      state: Vehicle,
      initial: (id) => ({ id, mode: 'parked', stops: [] }),
    }).get('v1');
    spawnEntities(system, 'vehicle', factory, {
      state: Vehicle,
      initial: () => ({ id: '', mode: 'parked', stops: [] }),
    });
    // @ts-expect-error The schema is for another state.
    spawnEntities(system, 'vehicle', factory, { state: mini.string(), initial });
    // @ts-expect-error A field is missing.
    spawnEntities(system, 'vehicle', factory, { state: Vehicle, initial: (id) => ({ id }) });
    // @ts-expect-error It is no message.
    vehicle.tell('setState', initial(''));
    // @ts-expect-error The argument is wrong.
    vehicle.once('key').tell('go', 1);
    return [vehicle.once('key').ask('go', 'Oslo'), vehicle.watch()] as const;
  }).returns.toEqualTypeOf<readonly [Reply<number>, Observable<Vehicle>]>();
});

test('indexes type their queries', () => {
  expectTypeOf(async (system: ActorSystem) => {
    const vehicles = spawnEntities(system, 'vehicle', () => new VehicleActor(), {
      state: Vehicle,
      initial: (id) => ({ id, mode: 'parked', stops: [] }),
      indexes: { mode: (vehicle) => vehicle.mode, last: ({ stops }) => stops.at(-1) },
    });
    // @ts-expect-error There is no such index.
    await vehicles.count({ where: { colour: 'red' } });
    // @ts-expect-error The index never gives this value.
    await vehicles.count({ where: { mode: 'flying' } });
    const wider: Entities<VehicleActor> = vehicles;
    await wider.list();
    return vehicles.list({ where: { mode: 'moving', last: 'Oslo' }, after: undefined });
  }).returns.resolves.toEqualTypeOf<{ id: string; state: Vehicle }[]>();
});

test('a state may be a number, or null', () => {
  class Total extends Entity<Total, number> {}
  class Order extends Entity<Order, { item: string } | null> {}
  expectTypeOf((system: ActorSystem) => {
    const totals = spawnEntities(system, 'total', () => new Total(), {
      state: z.int(),
      initial: () => 0,
    });
    const orders = spawnEntities(system, 'order', () => new Order(), {
      state: z.object({ item: z.string() }).nullable(),
      initial: () => null,
    });
    return [totals.get('a').watch(), orders.get('a').watch()] as const;
  }).returns.toEqualTypeOf<readonly [Observable<number>, Observable<{ item: string } | null>]>();
});

test('saved messages and timers are typed as tells are', () => {
  const vehicles = {} as Entities<VehicleActor>;
  class Depot extends Entity<Depot, number> {
    dispatch(stop: string) {
      this.ctx.send(vehicles.get('v'), 'go', stop);
      this.ctx.schedule('again', new Date(), 'dispatch', stop);
      // @ts-expect-error A vehicle has no such message.
      this.ctx.send(vehicles.get('v'), 'fly');
      // @ts-expect-error A stop is a string.
      this.ctx.send(vehicles.get('v'), 'go', 1);
      // @ts-expect-error A timer is a message to the entity itself.
      this.ctx.schedule('again', 0, 'go', stop);
      // @ts-expect-error The address of one run cannot be saved.
      this.ctx.send(this.ctx.self, 'dispatch', stop);
      return { key: this.ctx.messageId, time: this.ctx.scheduled.get('again') };
    }
  }
  expectTypeOf<ReturnType<Depot['dispatch']>>().toEqualTypeOf<{
    key: string;
    time: number | undefined;
  }>();
});
