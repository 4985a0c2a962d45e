import { POST_GONE, POST_MALFORMED, POST_PAUSED, POST_TAKEN } from '../../channel/fallback.js';
import { CLOSE_ABNORMAL, CLOSE_TOO_LARGE } from '../../channel/protocol.js';
import type { Parcel } from '../link.js';
import { StreamLink, type LinkOwner } from '../stream-link.js';
import type { HttpCall } from './call.js';

/** A link of the fallback: one response of server-sent events down, and numbered POSTs up. */
export class HttpLink extends StreamLink {
  readonly #call: HttpCall;
  #isOpen = true;
  #isReading = true;
  #lastPost = 0;
  /** The beginning of a message that goes on in the next POST. */
  #partial = '';
  #partialBytes = 0;

  /** @param id - What the client's POSTs name the link by. It is secret. */
  constructor(
    readonly id: string,
    call: HttpCall,
    owner: LinkOwner,
  ) {
    super(call.response, owner);
    this.#call = call;
    call.onEnd = (): void => {
      this.#isOpen = false;
      this.ended(CLOSE_ABNORMAL, '');
    };
    call.beginEvents();
    call.response.write(event('link', id));
  }

  get transport(): 'http' {
    return 'http';
  }

  get isOpen(): boolean {
    return this.#isOpen;
  }

  /** Takes the text of one POST, and gives its status. A repeat is acknowledged, and not read again. */
  take(number: number, text: string): number {
    if (!this.#isOpen) return POST_GONE;
    this.heard();
    if (number <= this.#lastPost) return POST_TAKEN;
    if (number > this.#lastPost + 1) return POST_MALFORMED;
    if (!this.#isReading) return POST_PAUSED;
    this.#lastPost = number;
    const lines = text.split('\n');
    const rest = lines.pop() as string;
    for (const line of lines) {
      if (!this.#append(line)) break;
      const message = Buffer.from(this.#partial);
      this.#partial = '';
      this.#partialBytes = 0;
      this.receive(message, false);
    }
    this.#append(rest);
    // A POST with no whole message costs the server as much as a message does.
    if (lines.length === 0) this.charge(1);
    return POST_TAKEN;
  }

  ping(): void {
    if (this.#isOpen) this.#call.response.write(event('ping', ''));
  }

  terminate(): void {
    this.#isOpen = false;
    this.#call.terminate();
  }

  protected bytesOf(parcel: Parcel): Buffer {
    return (parcel.events ??= Buffer.from(parcel.payloads().map(messageEvent).join('')));
  }

  protected setReading(isReading: boolean): void {
    this.#isReading = isReading;
  }

  protected sayGoodbye(code: number, reason: string): void {
    if (this.#isOpen) this.#call.response.end(event('close', JSON.stringify({ code, reason })));
    this.#isOpen = false;
  }

  /** Gives false if the link has closed, as it does once a message is too large. */
  #append(text: string): boolean {
    if (!this.#isOpen) return false;
    this.#partial += text;
    this.#partialBytes += Buffer.byteLength(text);
    if (this.#partialBytes <= this.limits.maxMessageSize) return true;
    const error = this.tooLarge();
    this.problem(error);
    this.close(CLOSE_TOO_LARGE, error.message);
    return false;
  }
}

function event(name: string, data: string): string {
  return `event: ${name}\ndata: ${data}\n\n`;
}

/** JSON as the server writes it holds no line break, so each message is one line. */
function messageEvent(payload: string | Buffer): string {
  return typeof payload === 'string'
    ? `data: ${payload}\n\n`
    : event('deflate', payload.toString('base64'));
}
