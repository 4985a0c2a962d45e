/*
 * The name of a node is "format.revision.random". Nodes whose keys or frames differ have different
 * formats, and never join each other. A name with no revision is that of a node that has none of the
 * additions to format 1: it erases the entries of dead nodes, reads no frame in parts, and
 * acknowledges seldom.
 */
import { randomText } from '../../core/random-text.js';

const FORMAT = 1;
const REVISION = 1;

export function newNodeName(): string {
  return `${FORMAT}.${REVISION}.${randomText(9)}`;
}

export function isRevised(node: string): boolean {
  return /^\d+\.\d+\./.test(node);
}
