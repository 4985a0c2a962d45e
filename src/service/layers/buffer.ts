import { checkCount } from '../../core/options.js';
import { gated } from '../gate.js';
import type { TransparentLayer } from '../layer.js';
import { startOf } from '../start.js';

/** Stays ready while fewer than `capacity` calls wait for the inner service. */
export function bufferLayer(capacity: number): TransparentLayer {
  checkCount('The capacity of a buffer', capacity);
  return (inner) => gated(inner, startOf(inner), capacity);
}
