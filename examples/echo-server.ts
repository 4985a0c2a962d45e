// Welcomes each connection, then sends back what it sends. Try: websocat ws://127.0.0.1:3000
import { SocketServer } from 'actorwire/node';

const server = await SocketServer.listen(
  { port: Number(process.env.PORT ?? 3000), state: { visitors: 0 } },
  ({ state }) =>
    (event) => {
      if (event.type === 'started') return `Welcome! You are visitor ${++state.visitors}.`;
      if (event.type === 'text' || event.type === 'binary') return event.data;
    },
);

console.log(server.url);
