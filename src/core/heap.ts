import { nodeModule } from './env.js';

const USUAL_LIMIT = 2 * 2 ** 30;

/** A share of the bytes that the heap may grow to, as the default of a limit on memory. */
export function heapShare(share: number): number {
  const v8 = nodeModule<{ getHeapStatistics?(): { heap_size_limit: number } }>('v8');
  return Math.ceil((v8?.getHeapStatistics?.().heap_size_limit || USUAL_LIMIT) * share);
}
