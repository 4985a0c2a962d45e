import { startPlayground } from './backend/playground.js';

const port = Number(process.env.PORT || 4400);
if (!Number.isInteger(port) || port < 0 || port > 65_535) {
  console.error('PORT must be a whole number from 0 to 65535.');
  process.exit(1);
}

const playground = await startPlayground(port);
if (port !== 0 && playground.port !== port) console.log(`Port ${port} is taken.`);
console.log(`The playground is at http://127.0.0.1:${playground.port}/`);

for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => void playground.close());
