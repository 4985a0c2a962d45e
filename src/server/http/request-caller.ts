/*
 * A request by plain HTTP runs in `Requests`, as one by socket does. This class takes the place of
 * both the session and the connection: it reads the one request, and writes its replies as a response.
 */
import { createHash } from 'node:crypto';
import type { AnyChannel, RequestContract } from '../../channel/contract.js';
import { standsAsNull } from '../../channel/json-form.js';
import { macrotask, microtask, startTimer, wallTime } from '../../core/env.js';
import { ActorwireError } from '../../core/errors.js';
import { exposed, httpStatusOf, type ExposedError } from '../../core/exposure.js';
import type { Cancel } from '../../core/sink.js';
import { checkJsonType, parseBody } from '../../http/body.js';
import { hiddenError } from '../../http/responses.js';
import type { StreamedBody } from '../../http/streamed-body.js';
import { CLOSING } from '../../transport/endpoint.js';
import type { HttpCall } from '../../transport/http/call.js';
import { Expiry } from '../connection/expiry.js';
import type { Grant } from '../session/access.js';
import type { ReplyFrame } from '../session/replies.js';
import { Requests, type RequestOwner, type RequestServices } from '../session/requests.js';
import { HttpCaller, type CallerServices } from './caller.js';
import { respondWithEvents } from './event-response.js';

/** What all requests by HTTP share. */
export interface HttpRequestServices extends CallerServices {
  readonly requests: RequestServices;
  readonly maxMessageSize: number;
  readonly heartbeat: number;
  readonly requestTimeout: number;
  /** Whether there is an `authenticate`, which tells one user's keys from another's. */
  readonly knowsUsers: boolean;
  readonly channel: AnyChannel;
}

const REQUEST_ID = 1;
const MAX_KEY_LENGTH = 255;
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;
const EXPIRED = 'Access has expired.';

export class RequestCaller extends HttpCaller implements RequestOwner {
  readonly queries = undefined;
  readonly #services: HttpRequestServices;
  readonly #requests: Requests;
  #name = '';
  #requestId: string;
  #replies = 0;
  /** The JSON of the newest value, for a caller that takes no events. */
  #last: string | undefined;
  #events: StreamedBody | undefined;
  #isStream = false;
  /** A call of `#send` is due, so `wake` need not ask for one. */
  #willSend = false;
  #expiry: Expiry | undefined;
  #cancelDeadline: Cancel | undefined;

  /** @param otherRequests - How many more requests this user has in flight. */
  constructor(
    call: HttpCall,
    grant: Grant,
    id: string,
    services: HttpRequestServices,
    readonly otherRequests: number,
  ) {
    super(call, grant, id, services);
    this.#services = services;
    this.#requests = new Requests(services.requests, this);
    this.#requestId = id;
  }

  get running(): number {
    return this.#requests.running;
  }

  start(name: string): void {
    this.#name = name;
    this.#read().then(
      (d) => {
        if (wallTime() >= this.grant.expiresAt) this.refuse(EXPIRED);
        if (this.isOver) return;
        const trace = this.call.header('traceparent');
        this.#requests.start({ t: 'request', id: REQUEST_ID, name, d, trace });
      },
      (error: ActorwireError) => {
        if (error.expose) this.#services.requests.refusals.invalid++;
        this.fail(exposed(error) ?? hiddenError(error));
        this.report(error, this.#contract?.name);
      },
    );
  }

  /** No rule but `authenticate` decides on a request. */
  async recheck(): Promise<void> {}

  close(): void {
    if (this.running === 0 && !this.#requests.replies.next) {
      return this.fail({ code: 'UNAVAILABLE', message: CLOSING });
    }
    this.#requests.abortAll();
  }

  override refuse(message: string): void {
    const wasRunning = this.running > 0;
    this.#requests.abortAll();
    super.refuse(wasRunning ? `${message} The handler may have run.` : message);
  }

  requestIdOf(): string {
    return this.#requestId;
  }

  describeHidden(error: unknown): ExposedError {
    return hiddenError(error);
  }

  /** One value is given to whoever was let in. A stream may last for long, so it ends with access. */
  streaming(): void {
    if (this.#isStream || this.isOver) return;
    this.#isStream = true;
    this.#expiry = new Expiry(
      () => {},
      () => this.refuse(EXPIRED),
    );
    this.#expiry.set(this.grant.expiresAt);
    // An error that comes at once keeps its status.
    if (this.#takesEvents) return macrotask(() => this.isOver || this.#openEvents());
    const { requestTimeout } = this.#services;
    if (requestTimeout === Infinity) return;
    const message =
      "The stream did not end within the server's requestTimeout. To get each value, accept text/event-stream.";
    this.#cancelDeadline = startTimer(requestTimeout, () =>
      this.fail({ code: 'TIMEOUT', message }),
    );
  }

  /** A single value is followed at once by its end, so a microtask later the two are one reply. */
  wake(): void {
    if (this.#willSend) return;
    this.#willSend = true;
    microtask(this.#send);
  }

  expel({ code, message }: ActorwireError): void {
    this.fail({ code, message });
  }

  protected override fail(error: ExposedError, status?: number): void {
    this.#events?.end(error);
    super.fail(error, status);
  }

  protected stop(): void {
    this.#requests.cancel(REQUEST_ID);
    this.#expiry?.cancel();
    this.#cancelDeadline?.();
    this.#events?.end();
  }

  get #contract(): RequestContract | undefined {
    return this.#services.requests.contracts.get(this.#name);
  }

  get #takesEvents(): boolean {
    return this.call.header('accept')?.includes('text/event-stream') === true;
  }

  /** The headers come first, so that a bad one costs no upload. `Requests` refuses an unknown name. */
  async #read(): Promise<unknown> {
    const { call } = this;
    const contract = this.#contract;
    if (!contract) return null;
    checkJsonType(call.header('content-type'));
    const key = call.header('idempotency-key');
    if (key !== undefined) this.#requestId = this.#idOfKey(key, contract);
    const body = await call.readBody(this.#services.maxMessageSize, parsedToJson);
    return body.length === 0 ? null : parseBody([body]);
  }

  /** The id follows from the user, the name and the key, so every node makes the same one. */
  #idOfKey(header: string, { name, idempotent }: RequestContract): string {
    const { knowsUsers } = this.#services;
    // The draft of the standard puts the key in quotes, and most callers do not.
    const key = header.replace(/^"(.*)"$/, '$1');
    const refuse = (problem: string): never => {
      throw new ActorwireError('INVALID', `An Idempotency-Key ${problem}.`);
    };
    if (!idempotent) refuse('is only for a request that is idempotent in the contract');
    if (!key || key.length > MAX_KEY_LENGTH) refuse(`must be 1 to ${MAX_KEY_LENGTH} characters`);
    if (!knowsUsers && !UUID.test(key)) refuse('must be a UUID on a server with no authenticate');
    const parts = JSON.stringify([this.grant.key, name, key]);
    return `key.${createHash('sha256').update(parts).digest('base64url')}`;
  }

  readonly #send = (): void => {
    const { replies } = this.#requests;
    this.#expiry?.check();
    this.#willSend = false;
    // `Requests` wakes its owner again once the backplane has returned what the handler has published.
    for (let reply; !this.isOver && (reply = replies.next) && !reply.hold?.barrier.flushed;) {
      replies.markSent();
      replies.acknowledge(++this.#replies);
      const pause = this.#write(reply);
      if (!pause) continue;
      this.#willSend = true;
      return void pause.then(this.#send);
    }
  };

  #write({ type, json }: ReplyFrame): Promise<void> | undefined {
    if (type === 'error') {
      const error = JSON.parse(json) as ExposedError;
      const status = 'data' in error ? 422 : this.#contract ? httpStatusOf(error.code) : 404;
      return void this.fail(error, status);
    }
    if (type === 'next') this.streaming();
    const events = this.#isStream && this.#takesEvents ? this.#openEvents() : undefined;
    const value = type === 'end' ? undefined : json;
    let pause;
    if (!events) this.#last = value ?? this.#last;
    else if (value !== undefined) pause = events.send(value);
    if (type === 'next') return pause;
    if (!events) this.#answer(this.#last);
    return void this.end();
  }

  #answer(json: string | undefined): void {
    const output = this.#services.channel.requests?.[this.#name]?.output;
    const isVoid = json === 'null' && output && standsAsNull(output);
    if (json === undefined || isVoid) this.call.answer(204);
    else this.call.answer(200, json);
  }

  #openEvents(): StreamedBody {
    return (this.#events ??= respondWithEvents(this.call, this.#services.heartbeat));
  }
}

function parsedToJson(parsed: unknown): string {
  try {
    return JSON.stringify(parsed);
  } catch (cause) {
    throw new ActorwireError('INVALID', 'Invalid body: it nests too deep, or is not JSON.', {
      cause,
    });
  }
}
