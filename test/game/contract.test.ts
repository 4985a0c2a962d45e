import { build } from 'esbuild';
import { firstValueFrom } from 'rxjs';
import { expect, expectTypeOf, it } from 'vitest';
import * as z from 'zod';
import * as mini from 'zod/mini';
import { connect, defineStream } from 'actorwire';
import { defineGame, hostGames, type GameTarget } from 'actorwire/game';
import { StatusWs } from 'actorwire/node';

const named = <Name extends string>(name: Name) => z.object({ event_name: z.literal(name) });

it('bundles for a browser with no server code', async () => {
  const { metafile } = await build({
    entryPoints: ['examples/tic-tac-toe-contract.ts'],
    tsconfig: 'tsconfig.test.json',
    platform: 'browser',
    format: 'esm',
    bundle: true,
    write: false,
    metafile: true,
  });
  const read = Object.keys(metafile.inputs);
  expect(read.filter((path) => /src\/(server|worker)|node_modules\/ws\//.test(path))).toEqual([]);
  const kept = Object.entries(Object.values(metafile.outputs)[0]!.inputs)
    .filter(([, { bytesInOutput }]) => bytesInOutput > 0)
    .map(([path]) => path);
  expect(kept.filter((path) => /src\/(game|actor)/.test(path)).sort()).toEqual([
    'src/game/contract.ts',
    'src/game/standard-events.ts',
  ]);
});

it('refuses an event with a standard, repeated or missing name', () => {
  expect(() => defineGame({ toClient: [], toServer: [named('kick')] })).toThrow('"kick" is taken');
  expect(() => defineGame({ toClient: [named('a'), named('a')], toServer: [] })).toThrow('[1]');
  const unnamed = z.object({ event_name: z.string() });
  expect(() => defineGame({ toClient: [unnamed], toServer: [] })).toThrow('literal event_name');
});

it('carries and types the events of both flavours of zod', async () => {
  const Due = z.object({ event_name: z.literal('due'), at: z.date() });
  const Wait = mini.object({ event_name: mini.literal('wait'), days: mini.number() });
  const game = defineGame({ toClient: [Due], toServer: [Wait, named('pass')] });
  await using server = await StatusWs.listen(game, { port: 0, authenticate: () => ({ day: 2 }) });
  hostGames(server, game, {
    start: () => ({ days: 0 }),
    move(room, player, move) {
      expectTypeOf(move.event_name).toEqualTypeOf<'wait' | 'pass'>();
      expectTypeOf(room.send).parameter(0).toEqualTypeOf<{ event_name: 'due'; at: Date }>();
      if (move.event_name === 'wait') room.state.days += move.days + player.identity.day;
      room.send({ event_name: 'due', at: new Date(room.state.days) });
    },
  });
  await using client = connect(server.url, game);
  const due = new Promise<Date>((resolve) =>
    client.messages$.subscribe(({ from, event }) => {
      expectTypeOf(from).toEqualTypeOf<GameTarget>();
      if (event.event_name === 'error') expectTypeOf(event.reason).toEqualTypeOf<string>();
      if (event.event_name === 'due') resolve(event.at);
    }),
  );
  await client.send({ event_name: 'join', game_id: 'new', username: 'ada' });
  await client.send({ event_name: 'wait', days: 3 });
  expect(await due).toEqual(new Date(5));

  client.errors$.subscribe();
  // @ts-expect-error -- Only the server sends it.
  await expect(client.send({ event_name: 'kick', reason: '' })).rejects.toThrow('event_name');
});

it('serves and types streams and requests beside the events', async () => {
  const game = defineGame({
    toClient: [],
    toServer: [named('pass')],
    streams: { best: defineStream({ params: z.string(), state: z.int() }) },
    requests: { lobby: { input: z.void(), output: z.array(z.string()) } },
  });
  const server = await StatusWs.listen(game, {
    streams: { best: { source: (name) => name.length } },
    requests: { lobby: async (): Promise<string[]> => (await games.list()).map(({ id }) => id) },
  });
  await using _closed = server;
  const games = hostGames(server, game, { start: () => 0, move() {} });
  await using client = connect(server.url, game);
  const joined = firstValueFrom(client.messages$);
  await client.send({ event_name: 'join', game_id: 'new', username: 'ada' });
  const { event } = await joined;

  const lobby = await client.request('lobby');
  expectTypeOf(lobby).toEqualTypeOf<string[]>();
  expect(event).toMatchObject({ game_id: lobby[0] });
  const best = await firstValueFrom(client.stream('best', 'ada'));
  expectTypeOf(best).toEqualTypeOf<number>();
  expect(best).toBe(3);
});
