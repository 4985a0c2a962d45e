import { BasicService } from '../basic-service.js';
import type { Dispatch } from '../call.js';
import type { Readiness } from '../readiness.js';
import type { Service } from '../service.js';

/** A service that holds a subscription or a connection until it is closed. */
export interface ClosableService<Request, Response>
  extends Service<Request, Response>, AsyncDisposable {
  /** Fails waiting and later calls with `CLOSED`, and lets go of what the service holds. */
  close(): Promise<void>;
}

export class Closable<Request, Response>
  extends BasicService<Request, Response>
  implements ClosableService<Request, Response>
{
  readonly #release: () => void;

  constructor(readiness: Readiness, dispatch: Dispatch<Request, Response>, release: () => void) {
    super(readiness, dispatch);
    this.#release = release;
  }

  async close(): Promise<void> {
    this.#release();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}
