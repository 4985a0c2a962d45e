import { RoomName } from './contract.js';
import { users } from './login.js';
import { startServer } from './server.js';

const { channel } = await startServer(Number(process.env.PORT ?? 3000), 'heating.db');
console.log(`Listening on ${channel.url}`);

// Real sensors would call broadcast from an MQTT or HTTP handler.
setInterval(() => {
  for (const { tenant } of users) {
    for (const room of RoomName.options) {
      channel.stream('temperature', { tenant, room }).broadcast(19 + 2 * Math.random());
    }
  }
}, 1000);
