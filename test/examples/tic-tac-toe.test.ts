import { expect, it } from 'vitest';
import { ticTacToe } from '../../examples/tic-tac-toe-contract.js';
import { barePlayer, clientPlayer, refused } from '../game/players.js';
import { serveExample } from '../http/serve-example.js';

const place = (cell: number) => ({ event_name: 'place', cell });

async function startGame() {
  const url = await serveExample('tic-tac-toe');
  const [x, o] = [clientPlayer(url, ticTacToe), await barePlayer(url)];
  const { from: ada, event } = await x.join('ada');
  expect(await x.ask(place(0))).toEqual(refused('Wait for an opponent.'));
  const { from: bob, event: seat } = await o.join('bob', event.game_id);
  expect((await x.next()).event).toMatchObject({ event_name: 'join', username: 'bob' });
  for (const each of [x, o]) expect((await each.next()).event).toMatchObject({ turn: 'X' });

  async function play(player: typeof x | typeof o, cell: number) {
    player.send(place(cell));
    const from = player === x ? ada : bob;
    const to = { type: 'game', game_id: event.game_id };
    for (const each of [x, o]) expect(await each.next()).toEqual({ from, to, event: place(cell) });
    const board = await x.next();
    expect(await o.next()).toEqual(board);
    return board.event;
  }
  return { url, x, o, seat, play };
}

it('is played to a win by a client and a bare WebSocket, with illegal moves refused', async () => {
  const { x, o, play } = await startGame();
  expect(await o.ask(place(0))).toEqual(refused('It is not your turn.'));
  await play(x, 0);
  expect(await o.ask(place(0))).toEqual(refused('That cell is taken.'));
  expect(await o.ask(place(9))).toEqual(refused(expect.stringContaining('cell')));
  await play(o, 3);
  await play(x, 1);
  expect(await play(o, 4)).toMatchObject({ result: null });
  expect(await play(x, 2)).toMatchObject({
    cells: ['X', 'X', 'X', 'O', 'O', null, null, null, null],
    result: 'X',
  });
  expect(await o.ask(place(5))).toEqual(refused('The game is over.'));
});

it('shows the board to a player who comes back, and lets them win if the other leaves', async () => {
  const { url, x, o, seat, play } = await startGame();
  const board = await play(x, 4);
  o.ws.terminate();
  const back = await barePlayer(url);
  await back.join('bob', seat.game_id, seat.secret);
  expect((await back.next()).event).toEqual(board);
  x.send({ event_name: 'leave' });
  expect((await back.next()).event).toMatchObject({ event_name: 'leave', username: 'ada' });
  expect((await back.next()).event).toMatchObject({ result: 'O' });
});
