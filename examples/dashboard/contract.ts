import * as z from 'zod';
import { defineChannel, defineStream } from 'actorwire';

export const RoomName = z.enum(['office', 'workshop']);
export const Room = z.object({ name: RoomName, target: z.number() });
export type Room = z.infer<typeof Room>;

export const Session = z.object({ token: z.string(), tenant: z.string() });
export type Session = z.infer<typeof Session>;

export const heating = defineChannel({
  streams: {
    rooms: defineStream({
      params: z.object({ tenant: z.string() }),
      state: Room,
      key: (room) => room.name,
    }),
    temperature: defineStream({
      params: z.object({ tenant: z.string(), room: RoomName }),
      event: z.number(),
      history: { maxMessages: 60 },
    }),
  },
  requests: {
    setTarget: {
      input: z.object({ room: RoomName, target: z.number().min(5) }),
      output: z.void(),
      errors: { TOO_WARM: z.object({ max: z.number() }) },
      idempotent: true,
    },
  },
});
