// What `npm start` runs. The example to copy is in plant/, and page/dashboard.ts is its client.
import { fileURLToPath } from 'node:url';
import { startPlayground } from './backstage/playground.js';

const port = Number(process.env.PORT || 4400);
if (!Number.isInteger(port) || port < 0 || port > 65_535) {
  console.error('PORT must be a whole number from 0 to 65535.');
  process.exit(1);
}
const database =
  process.env.PLAYGROUND_DB || fileURLToPath(new URL('../temp/playground.db', import.meta.url));

const playground = await startPlayground(port, database).catch((error: Error) => {
  console.error(error.message);
  process.exit(1);
});
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => void playground.close());

if (port !== 0 && playground.port !== port) console.log(`Port ${port} is taken.`);
console.log(`The settings are kept in ${database}. Delete it to start afresh.`);
console.log(`The playground is at http://127.0.0.1:${playground.port}/`);
