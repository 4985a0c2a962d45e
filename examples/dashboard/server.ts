import { once } from 'node:events';
import { createServer } from 'node:http';
import { getRequestListener } from '@hono/node-server';
import Database from 'libsql';
import { from, map, mergeMap } from 'rxjs';
import { ActorSystem } from 'actorwire';
import { spawnEntities, sqliteStore } from 'actorwire/entities';
import { StatusWs } from 'actorwire/node';
import { heating, RoomName } from './contract.js';
import { login, usersByToken } from './login.js';
import { Settings, Thermostat } from './thermostat.js';

const MAX_TARGET = 26;

export async function startServer(port: number, file: string) {
  const system = new ActorSystem();
  const database = new Database(file);
  const thermostats = spawnEntities(system, 'thermostat', () => new Thermostat(), {
    state: Settings,
    initial: () => ({ target: 20 }),
    store: sqliteStore(database),
  });
  const thermostatOf = (tenant: string, room: string) => thermostats.get(`${tenant}/${room}`);

  const http = createServer(getRequestListener(login)).listen(port, '127.0.0.1');
  await once(http, 'listening');

  const channel = await StatusWs.listen(heating, {
    server: http,
    path: '/live',
    authenticate: ({ token = '' }) => usersByToken.get(token),
    identityKey: (user) => user.name,
    streams: {
      rooms: {
        allow: ({ tenant }, { peer }) => tenant === peer.identity.tenant,
        source: ({ tenant }) =>
          from(RoomName.options).pipe(
            mergeMap((name) =>
              thermostatOf(tenant, name)
                .watch()
                .pipe(map(({ target }) => ({ name, target }))),
            ),
          ),
      },
      temperature: { allow: ({ tenant }, { peer }) => tenant === peer.identity.tenant },
    },
    requests: {
      setTarget({ room, target }, { peer, requestId, error }) {
        if (target > MAX_TARGET) throw error('TOO_WARM', { max: MAX_TARGET });
        return thermostatOf(peer.identity.tenant, room).once(requestId).ask('setTarget', target);
      },
    },
  });

  async function close() {
    await channel.close();
    await system.shutdown();
    http.close();
    database.close();
  }
  return { channel, close };
}
