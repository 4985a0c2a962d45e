import { describe, expect, it, onTestFinished, vi } from 'vitest';
import * as z from 'zod';
import { ActorwireError } from 'actorwire';
import { defineGame, hostGames, type Player } from 'actorwire/game';
import { StatusWs } from 'actorwire/node';
import { MemoryLink } from 'actorwire/testing';
import { clientPlayer, refused } from './players.js';

const Who = z.object({ event_name: z.literal('who') });
const Seen = z.object({ event_name: z.literal('seen'), as: z.string() });
const game = defineGame({ toServer: [Who], toClient: [Seen] });
const who = { event_name: 'who' };

/** A token is a user and a role, as in "ada admin", and lasts a minute. */
async function start(identityKey?: (identity: string) => string) {
  const link = new MemoryLink();
  const server = await StatusWs.listen(game, {
    server: link.server,
    authenticate: ({ token, expireAt }) => (expireAt(Date.now() + 60_000), token),
    identityKey,
  });
  onTestFinished(() => server.close());
  const joined: Player<string>[] = [];
  const host = hostGames(server, game, {
    start: () => ({}),
    join: (_room, player) => void joined.push(player),
    rejoin(_room, { identity }) {
      if (identity.endsWith('banned')) throw new ActorwireError('UNAUTHORIZED', 'You are banned.');
    },
    move: (room, { identity }) => room.send({ event_name: 'seen', as: identity }),
  });
  const player = (token: () => string) =>
    clientPlayer(link.url, game, { createSocket: link.createSocket, token });
  return { server, host, joined, player };
}

const userOf = (identity: string) => identity.split(' ')[0]!;

it('rules, the list and a kept player see the identity of a renewed token', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'] });
  onTestFinished(() => void vi.useRealTimers());
  const { server, host, joined, player } = await start(userOf);
  let token = 'ada admin';
  const ada = player(() => token);
  await ada.join('ada');
  token = 'ada guest';
  while (server.peers[0]?.identity !== token) {
    await vi.advanceTimersByTimeAsync(1000);
    await new Promise(setImmediate);
  }
  expect((await ada.ask(who)).event.as).toBe('ada guest');
  expect((await host.list())[0]?.players[0]).toBe(joined[0]);
  expect(joined[0]?.identity).toBe('ada guest');
});

describe("a seat's secret", () => {
  async function presentAs(token: string, identityKey?: typeof userOf) {
    const { player } = await start(identityKey);
    const [ada, other] = [player(() => 'ada admin'), player(() => token)];
    const { game_id, secret } = (await ada.join('ada')).event;
    return { ada, other, answer: await other.join('other', game_id, secret) };
  }

  it('is refused to another user', async () => {
    const { ada, answer } = await presentAs('eve admin', userOf);
    expect(answer).toEqual(refused('That seat is kept for another user.'));
    expect((await ada.ask(who)).event.as).toBe('ada admin');
  });

  it.each([
    ['its owner', 'ada guest', userOf],
    ['anyone, if there is no identityKey,', 'eve guest', undefined],
  ])('seats %s with the identity of the new connection', async (_whom, token, identityKey) => {
    const { other } = await presentAs(token, identityKey);
    expect((await other.ask(who)).event.as).toBe(token);
  });

  it('leaves the seat as it was if the rejoin rule refuses the new identity', async () => {
    const { ada, answer } = await presentAs('ada banned', userOf);
    expect(answer).toEqual(refused('You are banned.'));
    expect((await ada.ask(who)).event.as).toBe('ada admin');
  });
});
