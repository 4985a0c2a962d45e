import type { Dial } from './driver.js';

type Direction = 'up' | 'down';

/** A way to the server in memory that takes no time, and that a test can break as it can a proxy. */
export function directWay() {
  const pipes = new Set<{ lost: Set<Direction>; cut(): void }>();
  let isOffline = false;
  const dial: Dial = (onClosed) => {
    const lost = new Set<Direction>();
    const pipe = {
      lost,
      cut() {
        lost.add('up').add('down');
        pipes.delete(pipe);
        void Promise.resolve().then(onClosed);
      },
    };
    const carry = (direction: Direction) => (task: () => void) =>
      void Promise.resolve().then(() => lost.has(direction) || task());
    pipes.add(pipe);
    if (isOffline) pipe.cut();
    return { toServer: carry('up'), toNode: carry('down'), close: () => void pipes.delete(pipe) };
  };
  const cut = () => [...pipes].forEach((pipe) => pipe.cut());
  return {
    dial,
    cut,
    /** The present connections lose all that they carry, towards the server (`up`) or from it. */
    swallow(...directions: Direction[]) {
      const all = directions.length > 0 ? directions : (['up', 'down'] as const);
      for (const { lost } of pipes) for (const direction of all) lost.add(direction);
    },
    goOffline() {
      isOffline = true;
      cut();
    },
    goOnline: () => void (isOffline = false),
  };
}
