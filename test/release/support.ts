import { onTestFinished } from 'vitest';
import * as z from 'zod';
import type { ConnectOptions } from 'actorwire';
import { record, until } from '../support/channel.js';
import type { Version } from '../support/release.js';

const Numbered = z.object({ n: z.number() });

export const Rich = z.object({
  at: z.date(),
  big: z.bigint(),
  tags: z.set(z.string()),
  seen: z.map(z.int(), z.date()),
  gaps: z.array(z.int().optional()),
  unit: z.string().default('C'),
  length: z.string().transform((text) => text.length),
});

/** Each end defines the contract with its own version, as two deployed programs do. */
export const eventsOf = ({ defineChannel }: Version) =>
  defineChannel({
    toClient: Numbered,
    toServer: Numbered,
    requests: {
      double: { input: z.number(), output: z.number() },
      count: { input: z.void(), output: z.int() },
      rich: { input: Rich, output: Rich },
    },
  });

export const statesOf = ({ defineChannel }: Version) =>
  defineChannel({
    toClient: z.object({ name: z.string(), n: z.number() }),
    toServer: Numbered,
    key: (status) => status.name,
  });

export function closing<Resource extends { close(): Promise<unknown> }>(resource: Resource) {
  onTestFinished(async () => void (await resource.close()));
  return resource;
}

export const backoff = { initial: 2, max: 10 };

export async function joinEvents(version: Version, url: string, options?: ConnectOptions) {
  const client = closing(version.connect(url, eventsOf(version), { backoff, ...options }));
  const seen = { messages: record(client.messages$), gaps: record(client.gaps$) };
  const errors = record(client.errors$);
  await until(() => client.state === 'open');
  return { client, errors, ...seen };
}

export async function joinStates(version: Version, url: string) {
  const client = closing(version.connect(url, statesOf(version), { backoff }));
  const errors = record(client.errors$);
  await until(() => client.state === 'open');
  return { client, errors };
}
