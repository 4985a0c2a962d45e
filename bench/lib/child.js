// The other end of `start` in processes.js.
import * as meter from './meter.js';

const loaded = import(process.argv[2]).then((module) => ({ ...meter, ...module }));
// A module that cannot load fails the first call, which names the cause.
loaded.catch(() => {});

process.on('disconnect', () => process.exit());
process.on('message', async ({ id, name, args }) => {
  try {
    process.send({ id, value: await (await loaded)[name](...args) });
  } catch (error) {
    process.send({ id, error: { message: String(error), stack: error?.stack ?? String(error) } });
  }
});
