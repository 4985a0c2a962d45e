// Tic-tac-toe for two. Try: websocat ws://127.0.0.1:3000, and send
//   {"event_name":"join","game_id":"new","username":"ada"}
//   {"event_name":"place","cell":4}
import { ActorwireError } from 'actorwire';
import { hostGames } from 'actorwire/game';
import { StatusWs } from 'actorwire/node';
import { ticTacToe, type Mark } from './tic-tac-toe-contract.js';

interface State {
  /** The players' ids. The first to join is X. */
  seats: Partial<Record<Mark, string>>;
  cells: (Mark | null)[];
  turn: Mark;
  result: Mark | 'draw' | null;
}

const LINES = ['012', '345', '678', '036', '147', '258', '048', '246'];

const illegal = (reason: string) => new ActorwireError('INVALID', reason);
const board = ({ cells, turn, result }: State) =>
  ({ event_name: 'board', cells, turn, result }) as const;

const server = await StatusWs.listen(ticTacToe, { port: Number(process.env.PORT ?? 3000) });

const games = hostGames(server, ticTacToe, {
  maxPlayers: 2,
  start: (): State => ({ seats: {}, cells: Array(9).fill(null), turn: 'X', result: null }),

  join({ state, send }, player) {
    if (state.seats.O) throw illegal('The game has begun.');
    state.seats[state.seats.X ? 'O' : 'X'] = player.id;
    if (state.seats.O) send(board(state));
  },

  move({ state, send, relay }, player, move) {
    const { seats, cells, turn } = state;
    if (!seats.O) throw illegal('Wait for an opponent.');
    if (state.result) throw illegal('The game is over.');
    if (seats[turn] !== player.id) throw illegal('It is not your turn.');
    if (cells[move.cell]) throw illegal('That cell is taken.');

    cells[move.cell] = turn;
    const hasWon = LINES.some((line) => [...line].every((cell) => cells[Number(cell)] === turn));
    state.result = hasWon ? turn : cells.includes(null) ? null : 'draw';
    state.turn = turn === 'X' ? 'O' : 'X';
    relay(move);
    send(board(state));
  },

  rejoin: ({ state, send }, player) => send(board(state), player),

  leave({ state, send }, player) {
    if (!state.seats.O || state.result) return;
    state.result = state.seats.X === player.id ? 'O' : 'X';
    send(board(state));
  },
});

games.errors$.subscribe((error) => console.error(error.message));
console.log(server.url);
