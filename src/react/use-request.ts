import { useMemo } from 'react';
import type { Observable } from 'rxjs';
import type { $ZodType, output } from 'zod/v4/core';
import type { Contract, RequestSchemas } from '../channel/contract.js';
import type { Sendable } from '../channel/sendable.js';
import type { StreamSchemas } from '../channel/stream.js';
import type { Client } from '../client/client.js';
import { failure, type ActorwireError } from '../core/errors.js';
import type { Cancel } from '../core/sink.js';
import { identify, withoutDefaults } from './asked.js';
import { atOnce } from './frames.js';
import { useSource, type Source } from './use-source.js';
import { useStandIn, type DataOptions } from './use-stand-in.js';

/** How a request is doing. */
export interface RequestResult<Output> {
  /** `idle` until it is sent, and `loading` until its answer is complete. */
  readonly status: 'idle' | 'loading' | 'done' | 'failed';
  /** The answer, or the latest value of an answer that is a stream. */
  readonly data: Output | undefined;
  /** Why the status is `failed`. `isRequestError` tells whether the contract lists it. */
  readonly error: ActorwireError | undefined;
}

const IDLE: RequestResult<never> = { status: 'idle', data: undefined, error: undefined };
const LOADING: RequestResult<never> = { ...IDLE, status: 'loading' };

/**
 * One of the channel's requests, with the result of the latest time that it was sent. `send` resolves
 * with its own result, and never rejects.
 * @param options - With an `input`, the request is sent on mounting and whenever its payload changes.
 * It is cancelled by the next one and on unmounting. That also holds for what `send` then sends.
 */
export function useRequest<
  ToClient extends $ZodType,
  ToServer extends $ZodType,
  Requests extends RequestSchemas,
  Streams extends StreamSchemas,
  Name extends keyof Requests & string,
>(
  client: Client<ToClient, ToServer, Requests, Streams> | undefined,
  name: Name,
  options?:
    | DataOptions<output<Requests[Name]['output']>>
    | (DataOptions<output<Requests[Name]['output']>> & {
        readonly input: Sendable<Requests[Name]['input']>;
      }),
): RequestResult<output<Requests[Name]['output']>> & {
  readonly send: (
    input: Sendable<Requests[Name]['input']>,
  ) => Promise<RequestResult<output<Requests[Name]['output']>>>;
} {
  const first = options && 'input' in options ? options : undefined;
  const isAutomatic = !!first;
  const payload = first && client && payloadOf(client, name, first.input);
  const given = identify(withoutDefaults(payload, first?.input));
  // The payload is looked at again only when the given part of it changes, so a computed default stays.
  const payloadId = useMemo(() => identify(payload), [client, name, isAutomatic, given]);
  const sender = useMemo(
    () =>
      new Sender<output<Requests[Name]['output']>>(
        client && ((input) => client.request(name, ...([input] as never))),
        first,
      ),
    [client, name, isAutomatic, payloadId],
  );
  const own = useSource(sender, isAutomatic ? LOADING : IDLE);
  const question = client && { client, name, target: sender };
  const result = useStandIn(own, own.data === undefined, question, options);
  return useMemo(() => ({ ...result, send: sender.send }), [result, sender]);
}

/** The JSON form in which `input` would be sent, or else the reason why it cannot be sent. */
function payloadOf(client: { contract?: Contract }, name: string, input: unknown): unknown {
  const codec = client.contract?.requests.get(name)?.input;
  try {
    // A mock of a client has no contract.
    return codec ? JSON.parse(codec.encode(input).json) : input;
  } catch (error) {
    return String(error);
  }
}

/** Sends one kind of request, and keeps the result of the latest. */
class Sender<Output> implements Source<RequestResult<Output>> {
  readonly #request: ((input: unknown) => Observable<Output>) | undefined;
  /** The request to send on starting, if there is one. */
  readonly #first: { readonly input: unknown } | undefined;
  /** Cancels the latest request of a hook that has an `input`. */
  #cancel: Cancel | undefined;
  #sent = 0;
  #result: RequestResult<Output>;
  #onChange: (() => void) | undefined;

  constructor(
    request: ((input: unknown) => Observable<Output>) | undefined,
    first: { readonly input: unknown } | undefined,
  ) {
    this.#request = request;
    this.#first = first;
    this.#result = first ? LOADING : IDLE;
  }

  read(): RequestResult<Output> {
    return this.#result;
  }

  start(onChange: () => void): Cancel {
    this.#onChange = onChange;
    if (this.#first && this.#request) this.#run(this.#first.input);
    return () => this.#cancel?.();
  }

  readonly send = (input: unknown): Promise<RequestResult<Output>> =>
    new Promise((resolve) => this.#run(input, resolve));

  #run(input: unknown, onEnd?: (result: RequestResult<Output>) => void): void {
    const number = ++this.#sent;
    this.#cancel?.();
    let result: RequestResult<Output> = LOADING;
    const update = (change: Partial<RequestResult<Output>>): void => {
      result = { ...result, ...change };
      if (number !== this.#sent) return;
      this.#result = result;
      this.#onChange?.();
    };
    const end = (change: Partial<RequestResult<Output>>): void => {
      atOnce(() => update(change));
      onEnd?.(result);
    };
    const fail = (error: ActorwireError): void => end({ status: 'failed', error });
    if (!this.#request) return fail(failure('UNAVAILABLE', 'There is no client to send it.'));
    atOnce(() => update(LOADING));
    const answer = this.#request(input).subscribe({
      next: (data) => update({ data }),
      error: fail,
      complete: () => end({ status: 'done' }),
    });
    // A hook with no `input` changes something, which a user who leaves the page still wants done.
    if (!this.#first) return;
    this.#cancel = () => {
      if (answer.closed) return;
      answer.unsubscribe();
      fail(failure('CLOSED', 'The request was replaced, or its component has unmounted.'));
    };
  }
}
