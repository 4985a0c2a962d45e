/** A socket server at one moment. */
export interface SocketStats {
  /** How many connections are open. */
  readonly connected: number;
  /** How many handlers are running. A handler may outlive its connection. */
  readonly handlers: number;
  /** What all connections hold now. */
  readonly queues: {
    /** Events that wait for a handler. */
    readonly events: number;
    /** The size of those, in bytes. */
    readonly queuedBytes: number;
    /** Answers that are streaming. */
    readonly streams: number;
    /** What was sent and is not read yet, in bytes. */
    readonly bufferedBytes: number;
  };
  /** How many times the server has refused something since it started, by cause. */
  readonly refusals: {
    /** Pages that `origins` does not allow. */
    readonly origin: number;
    /** Connections past `maxConnections`. */
    readonly maxConnections: number;
    /** Upgrades that the factory did not decide within `handshakeTimeout`. */
    readonly handshakeTimeout: number;
    /** Upgrades at a wrong path, without their headers, or that another listener answered too. */
    readonly upgrade: number;
    /** Upgrades that the factory refused, or failed on. */
    readonly factory: number;
    /** Connections that were closed at `maxBufferedBytes`. */
    readonly maxBufferedBytes: number;
  };
}
