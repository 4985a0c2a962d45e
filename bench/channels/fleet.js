// The contract of the stream rows. Pages import it too.
import { defineChannel, defineStream } from 'actorwire';
import * as z from 'zod';
import { Status } from './schemas.js';

export const Vehicle = z.object({
  id: z.string(),
  name: z.string(),
  plate: z.string(),
  model: z.string(),
  depot: z.string(),
  driver: z.string(),
  status: z.enum(['delivering', 'returning']),
  lat: z.number(),
  lon: z.number(),
  speed: z.number(),
  fuel: z.int(),
  odometer: z.int(),
  doorsLocked: z.boolean(),
  servicedAt: z.int(),
});

export const fleet = defineChannel({
  streams: {
    vehicles: defineStream({ state: Vehicle, key: (vehicle) => vehicle.id }),
    places: defineStream({
      state: Vehicle.pick({ id: true, lat: true, lon: true, speed: true }),
      key: (place) => place.id,
    }),
    room: defineStream({ params: z.int(), event: Status }),
  },
});
