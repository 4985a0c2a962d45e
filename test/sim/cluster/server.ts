import { ChannelModel, emptyChannel, type ChannelData } from './channel.js';

/** One connection, as the server sees it. */
export interface ServerSession {
  readonly self: string;
  /** Tells the other end that the server has gone. */
  reset(): void;
}

export interface BlockedRead<T> {
  /** Gives `undefined` while there is nothing to read. */
  poll(channel: ChannelModel): T | undefined;
  answer(found: T | undefined): void;
}

/** Stands in for the Redis of one channel. It does everything at once, with no timer and no I/O. */
export class MemoryServer {
  /** What a check may look at, and a test may damage. */
  data = emptyChannel();
  /** While this is set, a write that adds anything is refused, as by a Redis that is out of memory. */
  isFull = false;
  isUp = true;
  #runs = 1;
  readonly #sessions = new Set<ServerSession>();
  readonly #blocked = new Map<ServerSession, BlockedRead<unknown>>();

  /** @param now - The server's own time, in milliseconds since 1970. */
  constructor(private readonly now: () => number) {}

  /** Gives a copy that `start` can go back to, any number of times. */
  save(): ChannelData {
    return structuredClone(this.data);
  }

  /** Empties the server. Its connections stay. */
  flush() {
    this.data = emptyChannel();
  }

  /** Ends every connection, and refuses new ones until `start`. */
  stop() {
    this.isUp = false;
    const sessions = [...this.#sessions];
    this.#sessions.clear();
    this.#blocked.clear();
    for (const session of sessions) session.reset();
  }

  /** Begins a new run, empty or from a copy. `start(server.data)` loses nothing. */
  start(copy?: ChannelData) {
    this.stop();
    this.data = copy ? structuredClone(copy) : emptyChannel();
    this.#runs++;
    this.isUp = true;
  }

  accept(session: ServerSession) {
    if (this.isUp) this.#sessions.add(session);
    return this.isUp;
  }

  release(session: ServerSession) {
    this.#sessions.delete(session);
    this.#blocked.delete(session);
  }

  serves(session: ServerSession) {
    return this.#sessions.has(session);
  }

  /** What `inspect` says of the server itself. */
  status() {
    return { run: `run${this.#runs}`, micros: Math.floor(this.now() * 1000) };
  }

  /** Runs one operation, and then answers the reads that it has given something to read. */
  run<T>(session: ServerSession, operation: (channel: ChannelModel) => T): T {
    const channel = new ChannelModel(this.data, session.self, Math.floor(this.now()));
    const result = operation(channel);
    for (const [reader, read] of this.#blocked) {
      const found = read.poll(channel);
      if (found) this.unblock(reader, found);
    }
    return result;
  }

  /** Answers as soon as there is something to read, or at `unblock`. */
  block<T>(session: ServerSession, read: BlockedRead<T>) {
    this.run(session, () => this.#blocked.set(session, read));
  }

  unblock(session: ServerSession, found?: unknown) {
    const read = this.#blocked.get(session);
    this.#blocked.delete(session);
    read?.answer(found);
  }
}
