import { AsyncLocalStorage } from 'node:async_hooks';
import { once } from 'node:events';
import { filter, firstValueFrom } from 'rxjs';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import * as z from 'zod';
import { ActorwireError } from 'actorwire';
import { defineGame, hostGames, type GameOptions } from 'actorwire/game';
import { StatusWs } from 'actorwire/node';
import { MemoryLink } from 'actorwire/testing';
import { barePlayer, clientPlayer, refused } from './players.js';

const Add = z.object({ event_name: z.literal('add'), n: z.int() });
const Total = z.object({ event_name: z.literal('total'), total: z.int() });
const game = defineGame({ toServer: [Add], toClient: [Add, Total] });
type Options = GameOptions<
  { total: number },
  z.infer<typeof Add>,
  z.infer<typeof Add | typeof Total>
>;

const add = (n: number) => ({ event_name: 'add', n }) as const;
const total = (total: number) => ({ event_name: 'total', total }) as const;
const count: Options['move'] = (room, _player, { n }) => room.send(total((room.state.total += n)));

async function start(options: Partial<Options> = {}, link?: MemoryLink) {
  const server = await StatusWs.listen(game, link ? { server: link.server } : { port: 0 });
  onTestFinished(() => server.close());
  const host = hostGames(server, game, { start: () => ({ total: 0 }), move: count, ...options });
  const errors: ActorwireError[] = [];
  host.errors$.subscribe((error) => errors.push(error));
  const peerEvent = (wanted: string) =>
    firstValueFrom(server.peerEvents$.pipe(filter(({ type }) => type === wanted)));
  return { server, host, errors, peerEvent, player: () => barePlayer(server.url) };
}

async function startWithTwo(options?: Partial<Options>) {
  const started = await start(options);
  const [ada, bob] = [await started.player(), await started.player()];
  const adaSeat = await ada.join('ada');
  const id = adaSeat.event.game_id!;
  const bobSeat = await bob.join('bob', id);
  return { ...started, ada, bob, id, adaSeat, bobSeat, news: await ada.next() };
}

function fakeTimeouts() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
}
const settled = () => new Promise(setImmediate);

describe('joining and leaving', () => {
  it('tells the joiner its secret and the players, and the others only its name', async () => {
    const { id, adaSeat, bobSeat, news } = await startWithTwo();
    const join = { event_name: 'join', game_id: id, username: 'bob' };
    const players = [
      { ...adaSeat.from, type: undefined, username: 'ada' },
      { ...bobSeat.from, type: undefined, username: 'bob' },
    ];
    expect(bobSeat).toEqual({
      from: { type: 'socket', socket_id: expect.any(String) },
      to: { type: 'sender' },
      event: { ...join, players, secret: expect.any(String) },
    });
    expect(news).toEqual({ from: bobSeat.from, to: { type: 'game', game_id: id }, event: join });
  });

  it('tells the game who left, and forgets an empty game', async () => {
    const { host, ada, bob, id, bobSeat } = await startWithTwo();
    const leave = { event_name: 'leave', game_id: id, username: 'bob' };
    const left = { from: bobSeat.from, to: { type: 'game', game_id: id }, event: leave };
    expect([await bob.ask(leave), await ada.next()]).toEqual([left, left]);
    expect(await host.list()).toMatchObject([{ id, players: [{ username: 'ada' }] }]);
    await ada.ask({ event_name: 'leave' });
    expect(await host.list()).toEqual([]);
    expect(await bob.join('bob', id)).toEqual(refused('There is no such game.'));
  });

  it('refuses a second seat, a taken name, a full game and one game too many', async () => {
    const { player, ada, id } = await startWithTwo({ maxPlayers: 3, maxGames: 1 });
    const [cy, di] = [await player(), await player()];
    expect(await ada.join('again', id)).toEqual(refused('You are in a game. Leave it first.'));
    expect(await cy.join('ada', id)).toEqual(refused('That username is taken in this game.'));
    await cy.join('cy', id);
    expect(await di.join('di', id)).toEqual(refused('The game is full.'));
    expect(await di.join('di')).toEqual(refused(expect.stringContaining('too many games')));
  });

  it.each(['', 'a'.repeat(33), 'a\nb', 'ada '])('refuses the username %j', async (username) => {
    const ada = await (await start()).player();
    expect(await ada.join(username)).toEqual(
      refused(expect.stringContaining('username: Expected')),
    );
  });

  it('makes no game if the join rule refuses', async () => {
    const { host, player } = await start({
      join() {
        throw new ActorwireError('UNAUTHORIZED', 'Members only.');
      },
    });
    expect(await (await player()).join('ada')).toEqual(refused('Members only.'));
    expect(await host.list()).toEqual([]);
  });

  it('makes no game if start is async, and says so', async () => {
    // @ts-expect-error -- Rules are synchronous.
    const { player, errors } = await start({ start: async () => ({ total: 0 }) });
    expect((await (await player()).join('ada')).event.event_name).toBe('error');
    expect(errors[0]?.cause).toMatchObject({ message: expect.stringContaining('is a promise') });
  });

  type Rules = NonNullable<NonNullable<Parameters<typeof start>[0]>['join']>;
  it.each<
    [
      string,
      (...args: [room: Parameters<Rules>[0], player: Parameters<Rules>[1], promise: never]) => void,
    ]
  >([
    ['state', (room, _, promise) => void (room.state = promise)],
    ['event', (room, _, promise) => room.send(promise)],
    ['reason', (room, player, promise) => room.kick(player, promise)],
  ])('refuses a rule whose %s is a promise, and says so', async (what, rule) => {
    const { player, errors } = await start({
      join: (room, player) => rule(room, player, Promise.resolve() as never),
    });
    expect((await (await player()).join('ada')).event.event_name).toBe('error');
    expect(errors[0]?.cause).toMatchObject({
      message: `Invalid ${what}: it is a promise. Await it first.`,
    });
  });

  it.each(['maxGames', 'maxPlayers', 'capacity', 'seatTimeout'])('checks %s', (name) =>
    expect(start({ [name]: 0 })).rejects.toThrow(name),
  );
});

describe('moves', () => {
  it('stay in their game, whatever the player claims', async () => {
    const { player, ada, id, adaSeat } = await startWithTwo({
      move: (room, _player, move) => room.relay(move),
    });
    const eve = await player();
    const forged = {
      ...add(1),
      from: adaSeat.from,
      to: { type: 'game', game_id: id },
      game_id: id,
    };
    expect(await eve.ask(forged)).toEqual(refused('You are not in a game. Join one first.'));
    const { from, event } = await eve.join('ada');
    const to = { type: 'game', game_id: event.game_id };
    expect(await eve.ask(forged)).toEqual({ from, to, event: add(1) });
    const leave = { event_name: 'leave', game_id: id, username: 'ada' };
    expect(await eve.ask(leave)).toEqual(refused('That is not your seat.'));
    expect((await ada.ask(add(2))).event).toEqual(add(2));
  });

  it('can be shown to one player alone', async () => {
    const { ada, bob, adaSeat, bobSeat } = await startWithTwo({
      move: (room, _player, move) => room.relay(move, room.players[move.n]),
    });
    ada.send(add(1));
    expect(await bob.next()).toEqual({ from: adaSeat.from, to: bobSeat.from, event: add(1) });
    expect((await ada.ask(add(0))).event).toEqual(add(0));
  });

  const hidden = 'The server failed, and nothing was changed.';
  const busy = 'The server is busy, and nothing was changed. Try again.';
  const full = new ActorwireError('MAILBOX_FULL', 'Actor "audit" is full.', { expose: false });
  const raise = (error: Error) => () => {
    throw error;
  };
  // @ts-expect-error -- Rules are synchronous.
  const late: Options['move'] = async (room) => room.send(total(await 1));
  const spoilers: [string, Options['move'], string][] = [
    ['refuses', raise(new ActorwireError('INVALID', 'Not so.')), 'Not so.'],
    ['throws', raise(new Error('password')), hidden],
    ['meets trouble that may pass', raise(full), busy],
    ['sends an invalid event', (room) => room.send(total(0.5)), hidden],
    ['sends to a stranger', (room, player) => room.send(total(0), { ...player, id: 'x' }), hidden],
    ['keeps a function', (room) => void Object.assign(room.state, { raise }), hidden],
    ['is async', late, hidden],
    ['keeps a promise', (room) => void Object.assign(room, { state: Promise.resolve() }), hidden],
  ];
  it.each(spoilers)(
    'change nothing and reach no one else if the rule %s',
    async (_what, spoil, reason) => {
      const { ada, bob, errors } = await startWithTwo({
        move(room, player, move) {
          count(room, player, move);
          if (move.n !== 13) return;
          room.kick(player, 'Never happens.');
          return spoil(room, player, move);
        },
      });
      expect(await ada.ask(add(13))).toEqual(refused(reason));
      expect((await ada.ask(add(1))).event).toEqual(total(1));
      expect((await bob.next()).event).toEqual(total(1));
      expect(errors).toHaveLength(reason === 'Not so.' ? 0 : 1);
    },
  );

  it('are refused past the capacity, each with an error', async () => {
    const { server } = await start({ capacity: 2 });
    const ada = clientPlayer(server.url, game);
    await ada.join('ada');
    const heard = await Promise.all(Array.from({ length: 20 }, () => ada.ask(add(1))));
    const errors = heard.filter(({ event }) => event.event_name === 'error');
    expect(errors[0]).toEqual(refused(expect.stringContaining('Too many')));
    expect((await ada.ask(add(0))).event).toEqual(total(20 - errors.length));
  });

  it('answer a bare WebSocket that sends no JSON', async () => {
    const ada = await (await start()).player();
    ada.ws.send('{');
    expect(await ada.next()).toEqual(refused(expect.stringContaining('Not JSON')));
  });
});

describe('the host', () => {
  it('kicks a player, whose secret is then worthless, even if the leave rule throws', async () => {
    const { host, ada, bob, id, bobSeat, errors } = await startWithTwo({
      leave() {
        throw new Error('broken');
      },
    });
    await host.update(id, (room) => room.kick(room.players[1]!, 'Cheating.'));
    const event = { event_name: 'kick', reason: 'Cheating.' };
    expect(await bob.next()).toEqual({ from: { type: 'server' }, to: bobSeat.from, event });
    expect((await ada.next()).event).toMatchObject({ event_name: 'leave', username: 'bob' });
    expect((await bob.join('bob', id, bobSeat.event.secret)).event.event_name).toBe('error');
    expect(errors).toMatchObject([{ code: 'FAILED', cause: { message: 'broken' } }]);
  });

  it('changes a game from outside, and says when it is gone', async () => {
    const { host, ada, id } = await startWithTwo();
    expect(await host.update(id, (room) => void (room.state = { total: 40 }))).toBe(true);
    expect((await ada.ask(add(2))).event).toEqual(total(42));
    expect(await host.update('other', () => {})).toBe(false);
  });

  it('kicks everyone when it closes', async () => {
    const { host, ada } = await startWithTwo();
    await host.close();
    expect((await ada.next()).event).toEqual({
      event_name: 'kick',
      reason: 'The games are closed.',
    });
  });

  it('kicks everyone once when its server closes, and runs the leave rule of a client', async () => {
    const left: string[] = [];
    const { server, host, ada, id } = await startWithTwo({
      leave: (_room, { username }) => void left.push(username),
    });
    const cy = clientPlayer(server.url, game);
    await cy.join('cy', id);
    await ada.next();
    const later: unknown[] = [];
    ada.ws.on('message', (data) => later.push(JSON.parse(String(data)).event));
    await Promise.all([server.close(), once(ada.ws, 'close')]);
    await host.close();
    const kick = { event_name: 'kick', reason: 'The games are closed.' };
    expect([later, (await cy.next()).event, left]).toEqual([[kick], kick, ['cy']]);
  });

  it('tells a clock that its game is gone once it has closed', async () => {
    const { host, id } = await startWithTwo();
    const during = host.update(id, () => {});
    await host.close();
    expect([await during, await host.update(id, () => {})]).toEqual([true, false]);
  });

  it('closes with its server, and leaves no timer', async () => {
    fakeTimeouts();
    const { server, host } = await startWithTwo();
    await server.close();
    await host.errors$.forEach(() => {});
    await expect(host.list()).rejects.toMatchObject({ code: 'CLOSED' });
    expect(vi.getTimerCount()).toBe(0);
  });
});

describe('a lost connection', () => {
  it('keeps the seat of a bare WebSocket for its secret alone', async () => {
    fakeTimeouts();
    const { player, peerEvent, ada, bob, id, bobSeat } = await startWithTwo({
      rejoin: (room, player) => room.send(total(room.state.total), player),
    });
    bob.ws.terminate();
    await peerEvent('end');
    await ada.ask(add(7));
    await vi.advanceTimersByTimeAsync(29_999);

    const back = await player();
    expect(await back.join('bob', id)).toEqual(refused('That username is taken in this game.'));
    expect(await back.join('bob', id, 'guess')).toEqual(
      refused('No seat is kept for that secret.'),
    );
    expect(await back.join('bob', id, bobSeat.event.secret)).toEqual(bobSeat);
    expect((await back.next()).event).toEqual(total(7));
    await vi.advanceTimersByTimeAsync(60_000);
    expect((await back.ask(add(1))).event).toEqual(total(8));
    expect((await ada.next()).event).toEqual(total(8));
  });

  it('frees the seat after seatTimeout', async () => {
    fakeTimeouts();
    const { peerEvent, ada, bob } = await startWithTwo({ seatTimeout: 1000 });
    bob.ws.terminate();
    await peerEvent('end');
    await settled();
    await vi.advanceTimersByTimeAsync(1000);
    expect((await ada.next()).event).toMatchObject({ event_name: 'leave', username: 'bob' });
  });

  it('gives the seat to its owner before the server has noticed the loss', async () => {
    const { player, bob, id, bobSeat } = await startWithTwo();
    expect(await (await player()).join('bob', id, bobSeat.event.secret)).toEqual(bobSeat);
    expect((await bob.next()).event.event_name).toBe('kick');
    expect(await bob.ask(add(1))).toEqual(refused('You are not in a game. Join one first.'));
  });

  async function cutClient() {
    fakeTimeouts();
    const link = new MemoryLink();
    const { host, peerEvent } = await start({ seatTimeout: 5000 }, link);
    const backoff = { initial: 100, max: 100, random: () => 1 };
    const ada = clientPlayer(link.url, game, { createSocket: link.createSocket, backoff });
    const id = (await ada.join('ada')).event.game_id!;
    link.cut();
    await peerEvent('disconnect');
    await settled();
    const restore = async () => {
      link.restore();
      await settled();
      await vi.advanceTimersByTimeAsync(100);
    };
    return { host, ada, id, restore };
  }

  it('is resumed by a client, which misses nothing', async () => {
    const { host, ada, id, restore } = await cutClient();
    await host.update(id, (room) => room.send(total(1)));
    await restore();
    expect((await ada.next()).event).toEqual(total(1));
    await vi.advanceTimersByTimeAsync(6000);
    expect((await ada.ask(add(2))).event).toEqual(total(2));
  });

  it('tells a client that comes back too late', async () => {
    const { host, ada, restore } = await cutClient();
    await vi.advanceTimersByTimeAsync(5000);
    expect(await host.list()).toEqual([]);
    await restore();
    expect((await ada.next()).event).toMatchObject({ reason: 'You were away for too long.' });
  });

  it('is not waited for if a client closed it', async () => {
    const { server, ada, id } = await startWithTwo({ seatTimeout: 600_000 });
    const cy = clientPlayer(server.url, game);
    await cy.join('cy', id);
    await ada.next();
    await cy.client.close();
    expect((await ada.next()).event).toMatchObject({ event_name: 'leave', username: 'cy' });
  });
});

it('updates that wait together each run in the async context of their own caller', async () => {
  const caller = new AsyncLocalStorage<string>();
  const { host, id } = await startWithTwo();
  const seen: unknown[] = [];
  const note = () => void seen.push(caller.getStore());
  await Promise.all(['a', 'b', 'c'].map((name) => caller.run(name, () => host.update(id, note))));
  expect(seen).toEqual(['a', 'b', 'c']);
});
