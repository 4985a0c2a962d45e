import { startMeter, stopMeter } from './meter.js';

/** Milliseconds on a clock that all processes of the machine share. */
export const now = () => Number(process.hrtime.bigint()) / 1e6;

/** Calls `round` at least once, until `duration` has passed, and sums the work that it reports. */
export async function repeatFor(duration, round) {
  const end = performance.now() + duration;
  let work = 0;
  do work += await round();
  while (performance.now() < end);
  return work;
}

/** Warms `round` up, then repeats it under the meter of this process. Gives its work per second. */
export async function perSecond({ warmUp, duration }, round) {
  await repeatFor(warmUp, round);
  await startMeter();
  const work = await repeatFor(duration, round);
  const { elapsed } = await stopMeter();
  return (1000 * work) / elapsed;
}

/** As `perSecond`, but gives the CPU time of `processes` together, in µs per unit of work. */
export async function cpuPerUnit({ warmUp, duration }, processes, round) {
  await repeatFor(warmUp, round);
  await Promise.all(processes.map((child) => child.startMeter()));
  const work = await repeatFor(duration, round);
  const meters = await Promise.all(processes.map((child) => child.stopMeter()));
  return meters.reduce((sum, { cpu }) => sum + cpu, 0) / work;
}

/** Each caller makes one call after another. Gives the calls a second, and how many there were in all. */
export async function runCallers({ callers, warmUp, duration }, call) {
  const run = async (time) => {
    const loops = Array.from({ length: callers }, (_, caller) =>
      repeatFor(time, () => call(caller)),
    );
    return (await Promise.all(loops)).reduce((sum, calls) => sum + calls, 0);
  };
  const before = await run(warmUp);
  await startMeter();
  const calls = await run(duration);
  const { elapsed } = await stopMeter();
  return { rate: (1000 * calls) / elapsed, total: before + calls };
}
