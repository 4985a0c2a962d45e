import { randomUUID } from 'node:crypto';
import * as z from 'zod';
import { ActorwireError } from 'actorwire';
import { fetchHandler } from 'actorwire/http';
import type { Session } from './contract.js';

export const users = [
  { name: 'ada', tenant: 'acme' },
  { name: 'bob', tenant: 'globex' },
];
export const usersByToken = new Map<string, (typeof users)[number]>();

export const login = fetchHandler(
  { body: z.object({ name: z.string(), password: z.string() }) },
  ({ body }): Session => {
    const user = users.find(({ name }) => name === body.name);
    if (!user || body.password !== 'demo') throw new ActorwireError('UNAUTHORIZED', 'No match.');
    const token = randomUUID();
    usersByToken.set(token, user);
    return { token, tenant: user.tenant };
  },
);
