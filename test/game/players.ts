import { EventEmitter, on, once } from 'node:events';
import { onTestFinished } from 'vitest';
import { WebSocket } from 'ws';
import { connect, type ConnectOptions } from 'actorwire';
import type { Game, GameTarget } from 'actorwire/game';

export interface Heard {
  from: GameTarget;
  to: GameTarget;
  event: { event_name: string; game_id?: string; secret?: string; [field: string]: unknown };
}

/** Reads what a player is sent, strictly in order, so that a stray event fails the test. */
function player(send: (event: object) => void) {
  const inbox = new EventEmitter();
  const heard = on(inbox, 'heard');
  const next = async (): Promise<Heard> => (await heard.next()).value[0];
  const ask = (event: object) => (send(event), next());
  return {
    hear: (envelope: unknown) => inbox.emit('heard', envelope),
    send,
    next,
    ask,
    join: (username: string, game_id = 'new', secret?: string) =>
      ask({ event_name: 'join', game_id, username, secret }),
  };
}

export async function barePlayer(url: string) {
  const ws = new WebSocket(url);
  onTestFinished(() => ws.terminate());
  const self = player((event) => ws.send(JSON.stringify(event)));
  ws.on('message', (data) => self.hear(JSON.parse(String(data))));
  await once(ws, 'open');
  return { ...self, ws };
}

export function clientPlayer(url: string, game: Game, options?: ConnectOptions) {
  const client = connect(url, game, options);
  onTestFinished(() => client.close());
  const self = player((event) => void client.send(event));
  client.messages$.subscribe(self.hear);
  return { ...self, client };
}

export const refused = (reason: unknown) => ({
  from: { type: 'server' },
  to: { type: 'sender' },
  event: { event_name: 'error', reason },
});
