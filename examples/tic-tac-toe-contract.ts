// The events of tic-tac-toe. A browser imports this file, and nothing of the server comes with it.
import * as z from 'zod';
import { defineGame } from 'actorwire/game';

const Mark = z.enum(['X', 'O']);
export type Mark = z.infer<typeof Mark>;

const Place = z.object({ event_name: z.literal('place'), cell: z.int().min(0).max(8) });
const Board = z.object({
  event_name: z.literal('board'),
  cells: z.array(Mark.nullable()).length(9),
  turn: Mark,
  result: z.enum(['X', 'O', 'draw']).nullable(),
});

export const ticTacToe = defineGame({ toServer: [Place], toClient: [Place, Board] });
