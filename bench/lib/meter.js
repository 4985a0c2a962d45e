import { setImmediate as nextTurn } from 'node:timers/promises';

let began, profiler;

/** Begins the measured part in this process. `--profile` covers the same part. */
export async function startMeter() {
  if (process.env.BENCH_PROFILE) profiler = await (await import('./profile.js')).startProfiler();
  began = { cpu: process.cpuUsage(), time: performance.now() };
}

/** Gives `cpu`, user and system over all threads in µs, and `elapsed` in ms. */
export async function stopMeter() {
  const { user, system } = process.cpuUsage(began.cpu);
  const elapsed = performance.now() - began.time;
  await profiler?.save(process.env.BENCH_PROFILE);
  return { cpu: user + system, elapsed };
}

/** `process.memoryUsage()` after full collections. */
export async function memory(passes = 3) {
  for (let pass = 0; pass < passes; pass++) {
    await nextTurn();
    globalThis.gc();
  }
  return process.memoryUsage();
}
