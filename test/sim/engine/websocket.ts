/*
 * A WebSocket over the simulated network. The server gets a stream of bytes, through `handleUpgrade`,
 * and runs the real ws on it. The client gets what a browser would give it.
 */
import type { IncomingMessage } from 'node:http';
import { Duplex } from 'node:stream';
import type { ClientSocket } from '../../../src/client/socket.js';
import type { Connection, End } from './network.js';

const [TEXT, BINARY, CLOSE, PING, PONG] = [1, 2, 8, 9, 10];
const ABNORMAL = 1006;
const NOTHING: Buffer = Buffer.alloc(0);

/** A server's TCP socket. A write is done once the kernel's buffer has room for it. */
export class ServerStream extends Duplex {
  #finishWrite: (() => void) | undefined;

  constructor(
    private readonly link: End,
    kernelBuffer: number,
    private readonly deliver: (bytes: Buffer) => void,
  ) {
    super();
    link.onClosed = () => this.destroy();
    link.out.onRead = () => {
      const finish = this.#finishWrite;
      if (!finish || !this.#hasRoom()) return;
      this.#finishWrite = undefined;
      link.host.after(0, finish);
    };
    this.#hasRoom = () => link.out.bytes <= kernelBuffer;
  }

  readonly #hasRoom: () => boolean;

  receive(bytes: Buffer): void {
    if (!this.push(bytes)) this.link.other.out.pause();
  }

  override _read(): void {
    this.link.other.out.resume();
  }

  override _writev(writes: { chunk: Buffer }[], done: () => void): void {
    const bytes = Buffer.concat(writes.map(({ chunk }) => chunk));
    // On a slow link, a large write arrives bit by bit.
    const segment = Math.max(1460, Math.floor(this.link.out.route.speed * 200));
    for (let start = 0; start < bytes.length; start += segment) {
      const part = bytes.subarray(start, start + segment);
      this.link.send(() => this.deliver(part), part.length);
    }
    if (this.#hasRoom()) done();
    else this.#finishWrite = done;
  }

  override _final(done: () => void): void {
    done();
    this.destroy();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.link.close();
    done(error);
  }
}

export interface Dial {
  readonly protocols: string[];
  readonly cookie: string;
  readonly kernelBuffer: number;
  /** Runs on the server when the request for the upgrade arrives. */
  upgrade(request: IncomingMessage, stream: ServerStream): void;
  /** Sees each message, for the trace. */
  tap?(direction: '>' | '<', data: string | Buffer): void;
}

export class PageSocket implements ClientSocket {
  binaryType = 'blob';
  readonly #listeners: [type: string, listener: (event: never) => void][] = [];
  readonly #link: End;
  readonly #dial: Dial;
  #stream: ServerStream | undefined;
  #unread = NOTHING;
  #state: 'connecting' | 'open' | 'closing' | 'closed' = 'connecting';
  #closeEvent = { code: ABNORMAL, reason: '' };

  constructor({ near, far }: Connection, dial: Dial) {
    this.#link = near;
    this.#dial = dial;
    near.onClosed = () => this.#onClosed();
    const headers = {
      host: 'sim.invalid',
      cookie: dial.cookie,
      upgrade: 'websocket',
      'sec-websocket-version': '13',
      'sec-websocket-key': Buffer.alloc(16).toString('base64'),
      ...(dial.protocols.length > 0 && { 'sec-websocket-protocol': dial.protocols.join(', ') }),
    };
    near.send(() => {
      const stream = new ServerStream(far, dial.kernelBuffer, (bytes) => this.#read(bytes));
      const request = { method: 'GET', url: '/', headers, socket: stream };
      dial.upgrade(request as unknown as IncomingMessage, (this.#stream = stream));
    });
  }

  get bufferedAmount(): number {
    return Math.max(0, this.#link.out.bytes - this.#dial.kernelBuffer);
  }

  addEventListener(type: string, listener: (event: never) => void): void {
    this.#listeners.push([type, listener]);
  }

  send(text: string): void {
    if (this.#state === 'connecting') throw new TypeError('The socket is not open yet.');
    if (this.#state !== 'open') return;
    this.#dial.tap?.('>', text);
    this.#write(TEXT, Buffer.from(text));
  }

  close(code = 1000): void {
    if (this.#state === 'connecting') return this.abort();
    if (this.#state !== 'open') return;
    this.#state = 'closing';
    this.#write(CLOSE, Buffer.of(code >> 8, code & 0xff));
    // A browser gives up on a server that does not answer its close frame.
    this.#link.host.after(20_000, () => this.abort());
  }

  /** Ends the link with no closing handshake. */
  abort(): void {
    if (this.#link.isClosed) return;
    this.#state = 'closing';
    this.#link.close();
    this.#link.host.after(0, () => this.#onClosed());
  }

  #onClosed(): void {
    this.#state = 'closed';
    this.#emit('close', this.#closeEvent);
  }

  #emit(type: string, event?: object): void {
    for (const [wanted, listener] of this.#listeners) if (wanted === type) listener(event as never);
  }

  /** The mask is all zeros, which leaves the payload as it is. */
  #write(opcode: number, payload: Buffer): void {
    const { length } = payload;
    const extra = length < 126 ? 0 : length < 2 ** 16 ? 2 : 8;
    const frame = Buffer.allocUnsafe(6 + extra + length).fill(0, 0, 6 + extra);
    frame[0] = 0x80 | opcode;
    frame[1] = 0x80 | (extra === 0 ? length : extra === 2 ? 126 : 127);
    if (extra === 2) frame.writeUInt16BE(length, 2);
    if (extra === 8) frame.writeUInt32BE(length, 6);
    payload.copy(frame, 6 + extra);
    this.#link.send(() => this.#stream?.receive(frame), frame.length);
  }

  #read(bytes: Buffer): void {
    this.#unread = this.#unread.length > 0 ? Buffer.concat([this.#unread, bytes]) : bytes;
    if (this.#state === 'connecting') this.#readAnswer();
    if (this.#state !== 'connecting') this.#readFrames();
  }

  #readAnswer(): void {
    const end = this.#unread.indexOf('\r\n\r\n');
    if (end < 0) return;
    const status = this.#unread.toString('latin1', 9, 12);
    if (status !== '101') {
      this.#unread = NOTHING;
      this.#emit('error', { message: `Unexpected server response: ${status}` });
      return this.abort();
    }
    this.#unread = this.#unread.subarray(end + 4);
    this.#state = 'open';
    this.#emit('open');
  }

  /** Reads all whole frames in one turn, as ws does. */
  #readFrames(): void {
    for (let unread; (unread = this.#unread).length >= 2 && !this.#link.isClosed;) {
      const short = unread[1]!;
      const start = short < 126 ? 2 : short === 126 ? 4 : 10;
      if (unread.length < start) return;
      const length =
        short < 126 ? short : short === 126 ? unread.readUInt16BE(2) : unread.readUInt32BE(6);
      if (unread.length < start + length) return;
      this.#unread = unread.subarray(start + length);
      this.#onFrame(unread[0]! & 0x0f, unread.subarray(start, start + length));
    }
  }

  #onFrame(opcode: number, payload: Buffer): void {
    if (opcode === CLOSE) {
      const code = payload.length >= 2 ? payload.readUInt16BE(0) : 1005;
      this.#closeEvent = { code, reason: payload.toString('utf8', 2) };
      if (this.#state === 'open') this.#write(CLOSE, payload.subarray(0, 2));
      return this.abort();
    }
    if (this.#state !== 'open') return;
    if (opcode === PING) return this.#write(PONG, payload);
    if (opcode !== TEXT && opcode !== BINARY) return;
    const text = opcode === TEXT ? payload.toString() : undefined;
    this.#dial.tap?.('<', text ?? payload);
    this.#emit('message', { data: text ?? new Uint8Array(payload).buffer });
  }
}
