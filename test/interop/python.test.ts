import { execFile, spawnSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import * as z from 'zod';
import { Actor, ActorSystem, defineChannel } from 'actorwire';
import { serve } from '../support/channel.js';
import { needTool, onPath } from '../support/tools.js';

const python = needTool(
  onPath('python3').find((path) => spawnSync(path, ['-c', 'import websockets']).status === 0),
  'The Python client test',
  'apt-get install python3-websockets',
);

const plant = defineChannel({
  toClient: z.object({
    name: z.string(),
    entries: z.record(z.string(), z.number()),
    by: z.string().default('nobody'),
  }),
  toServer: z.object({ sender: z.string(), entryid: z.int(), command: z.number() }),
  key: (status) => status.name,
});

it.skipIf(!python)("a Python client gets an actor's state and changes it", async () => {
  const { server } = await serve(plant);
  class Boiler extends Actor<Boiler> {
    readonly #entries: Record<string, number> = { 1: 60 };
    protected override started() {
      server.broadcast({ name: 'boiler', entries: this.#entries });
    }
    change({ sender, entryid, command }: z.output<typeof plant.toServer>) {
      this.#entries[entryid] = command;
      server.broadcast({ name: 'boiler', entries: this.#entries, by: sender });
    }
  }
  await using system = new ActorSystem();
  const boiler = system.spawn(() => new Boiler());
  server.received$.subscribe(({ message }) => boiler.tell('change', message));

  const script = fileURLToPath(new URL('plain_client.py', import.meta.url));
  const { stdout } = await promisify(execFile)(python!, ['-X', 'utf8', script, server.url], {
    env: {},
  });

  expect(
    stdout
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line)),
  ).toEqual([
    { name: 'boiler', entries: { 1: 60 }, by: 'nobody' },
    { name: 'boiler', entries: { 1: 72.5 }, by: 'pythön' },
  ]);
});
