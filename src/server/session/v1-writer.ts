import { batchFrames } from '../../channel/protocol.js';
import type { Run } from '../feed/audience.js';
import type { Socket } from '../../transport/socket.js';
import { textFrames } from '../../transport/ws-frames.js';
import { MAX_BATCH_LENGTH, runFrames, sharedFrames } from './entry-frames.js';

function pack(frames: readonly string[]): Buffer {
  return textFrames(batchFrames(frames, MAX_BATCH_LENGTH));
}

/** Puts one client's own frames and the runs that it shares with others on a wire, in order. */
export class V1Writer {
  readonly #wire: Socket;
  readonly #readsMsgs: boolean;
  #frames: string[] = [];

  /** @param readsMsgs - Whether the client asked for `msgs` frames. */
  constructor(wire: Socket, readsMsgs: boolean) {
    this.#wire = wire;
    this.#readsMsgs = readsMsgs;
  }

  frame(text: string): void {
    this.#frames.push(text);
  }

  run(run: Run): void {
    this.seal();
    this.#wire.queue(
      this.#readsMsgs
        ? (run.v1SharedFrames ??= pack(sharedFrames(run.entries)))
        : (run.v1Frames ??= pack(runFrames(run.entries))),
    );
  }

  seal(): void {
    if (this.#frames.length === 0) return;
    this.#wire.queue(pack(this.#frames));
    this.#frames = [];
  }
}
