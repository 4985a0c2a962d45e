import type { ActorwireError } from 'actorwire';
import type { NodeOptions, Server, ServerNode } from './node.js';
import type { Tab } from './tab.js';
import type { Watch } from './watch.js';

/**
 * One kind of work, with the checks of what the manual promises about it. To add one, give it its
 * streams and requests in contract.ts, and list it in run.ts.
 */
export interface Workload {
  /** Its part of the options of a node that is about to listen. */
  configure?(node: ServerNode): NodeOptions;
  serve?(node: ServerNode, server: Server): void;
  /** A node is closing in order. It has ended once the promise has resolved. */
  close?(node: ServerNode): Promise<void> | undefined;
  /** A node has closed or crashed. */
  ended?(node: ServerNode): void;
  open?(tab: Tab): void;
  /** A message of any workload has reached a subscriber. */
  delivered?(watch: Watch, id: number): void;
  /** Whether this workload has given a watch cause to fail so. */
  explains?(watch: Watch, error: ActorwireError): boolean;
  /** Whether a limit keeps a watch from becoming `live`, although the faults have ended. */
  excuses?(watch: Watch): boolean;
  /** Called every virtual second. */
  poll?(): void;
  /** The faults and the work have stopped. */
  rest?(): void;
  /** What is not yet as it must be once the world is at rest. The run fails if that lasts. */
  unsettled?(): Iterable<Complaint>;
  /** What is left although everything was closed. */
  leftovers?(): Iterable<string>;
}

/** The promise that is not kept yet, what shows it, and the texts that pick the lines of the trace. */
export type Complaint = [check: string, detail: string, ...about: string[]];
