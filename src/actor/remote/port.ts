/** One end of the connection between two threads. The application may use it for its own messages too. */
export interface Port {
  /** Throws if `data` cannot be cloned. */
  post(data: object): void;
  listen(onData: (data: unknown) => void): void;
}
