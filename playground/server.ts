// What `npm start` runs. The examples to copy are plant/ with page/dashboard.ts, and desk/ with
// page/order-table.ts and page/checkout.ts.
import { fileURLToPath } from 'node:url';
import { startPlayground } from './backstage/playground.js';

const shell = process.ppid;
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

// npm passes a signal only to the shell that runs this file, so the shell's end stands for the signal.
if (process.env.npm_lifecycle_event === 'start') {
  const parentCheck = setInterval(() => {
    if (process.ppid === shell) return;
    clearInterval(parentCheck);
    void playground.close();
  }, 250).unref();
}

if (port !== 0 && playground.port !== port) console.log(`Port ${port} is taken.`);
console.log(
  `The settings, the alarms and the orders are kept in ${database}. Delete it to start afresh.`,
);
console.log(`The playground is at http://127.0.0.1:${playground.port}/`);
