/*
 * The calls between this node and one other. They use the protocol of workers, with its streams,
 * back-pressure and cancellation, in tagged JSON. A tell is answered too, so that none is lost unseen.
 */
import { IncomingCall, OutgoingCalls } from '../../actor/remote/calls.js';
import type { Answering } from '../../actor/remote/frames.js';
import type { Port } from '../../actor/remote/port.js';
import type { PackedError } from '../../actor/remote/packed-error.js';
import { detachedContext } from '../../core/async-context.js';
import { now } from '../../core/env.js';
import type { Cancel, Sink } from '../../core/sink.js';
import { quote } from '../../core/text.js';
import { tracing } from '../../core/tracing.js';
import { EntityCall, INBOX, type CallKind } from '../call.js';
import type { EncodedState, StateCodec } from '../state-codec.js';
import { stringifyTagged } from '../tagged-json.js';
import { Link, type Batch } from './link.js';
import { isRevised } from './node-name.js';
import type { PlacementSession } from './placement.js';
import type { Load, Peer } from './rebalancer.js';

interface CallRequest {
  readonly kind: 'ask';
  readonly call: CallKind;
  readonly entity: string;
  /** The claim under which the sender believes that the receiver owns the entity. */
  readonly token: string;
  readonly message: string;
  readonly args: readonly unknown[];
  key?: string;
  isInDoubt?: true;
  carrier?: string;
}

export type Frame =
  | (CallRequest & { readonly id: number })
  | { readonly kind: 'cancel' | 'more'; readonly id: number }
  | ({ readonly kind: 'load' } & Load)
  | Answering;

/** Stands for an error when a node gives a call back, since the entity is not, or no longer, its own. */
interface Returned {
  readonly 'actorwire.returned': { readonly isInDoubt: boolean };
}

/** Where the answer to an outgoing call goes. */
export interface Caller extends Sink<unknown> {
  /** The call was not answered, and must go to whichever node owns the entity now. */
  returned(mayHaveRun: boolean): void;
}

export class RemoteNode implements Peer {
  readonly link: Link;
  heard: Peer['heard'];
  readonly #port: Port = { post: (data) => this.#post(data), listen: () => {} };
  readonly #outgoing = new OutgoingCalls(this.#port);
  /** The number of each outgoing call's frame, and the function that cancels it. */
  readonly #callers = new Map<Caller, { readonly frame: number; readonly cancel: Cancel }>();
  readonly #incoming = new Map<number, RemoteAnswer>();
  readonly #accept: (call: EntityCall, token: string) => void;
  #isGone = false;
  #hasAnnounced = false;

  /** @param accept - Takes each call that the other node sends. */
  constructor(
    session: PlacementSession,
    readonly name: string,
    private readonly entities: string,
    accept: (call: EntityCall, token: string) => void,
  ) {
    this.link = new Link(session, name, () => this.#returnCalls(false));
    this.#accept = accept;
  }

  get isReachable(): boolean {
    return !this.#isGone && this.link.isReachable;
  }

  /** Throws if the call cannot be sent. Use the result once the call has ended, or to cancel it. */
  send(call: EntityCall, token: string, carrier: string | undefined, caller: Caller): Cancel {
    const { kind, id: entity, message, args, key } = call;
    const request: CallRequest = { kind: 'ask', call: kind, entity, token, message, args };
    if (key !== undefined) request.key = key;
    if (call.isInDoubt) request.isInDoubt = true;
    if (carrier !== undefined) request.carrier = carrier;
    const frame = this.link.posted;
    const cancel = this.#outgoing.start(request, caller);
    this.#callers.set(caller, { frame, cancel });
    return () => {
      this.#callers.delete(caller);
      cancel();
    };
  }

  /** A node that has not answered with its own load takes no part, and is told no more. */
  announce(load: Load): void {
    if (!isRevised(this.name) || (this.#hasAnnounced && !this.heard)) return;
    this.#hasAnnounced = true;
    this.link.post(JSON.stringify({ kind: 'load', ...load } satisfies Frame));
  }

  receive(batch: Batch<Frame>, length: number): void {
    for (const frame of this.link.receive(batch, length)) {
      if (this.#isGone) return;
      if (frame.kind === 'ask') this.#serve(frame);
      else if (frame.kind === 'cancel') this.#incoming.get(frame.id)?.incoming.cancel();
      else if (frame.kind === 'more') this.#incoming.get(frame.id)?.incoming.more();
      else if (frame.kind === 'load') this.heard = { load: frame, at: now() };
      else this.#outgoing.receive(frame as Answering);
    }
  }

  /** The other node's session or this one's has ended. */
  close(): void {
    this.#isGone = true;
    this.link.close();
    this.#returnCalls(true);
    // No one waits for a tell, so its sender's death is no reason to skip it.
    for (const { incoming, isTell } of [...this.#incoming.values()]) if (!isTell) incoming.cancel();
  }

  #returnCalls(evenIfDelivered: boolean): void {
    for (const [caller, { frame }] of [...this.#callers]) {
      const mayHaveRun = this.link.mayHaveDelivered(frame);
      if ((evenIfDelivered || !mayHaveRun) && this.#callers.has(caller))
        caller.returned(mayHaveRun);
    }
  }

  #serve(frame: CallRequest & { readonly id: number }): void {
    const { id, entity, call: kind, message, args, key, token, carrier } = frame;
    const tracer = kind === 'alarm' && message === INBOX ? undefined : tracing.tracer;
    const span = tracer?.start('remote call', message, carrier, this.entities);
    const incoming = new IncomingCall(this.#port, id, () => {
      this.#incoming.delete(id);
      span?.end();
    });
    const answer = new RemoteAnswer(incoming, this.link, kind);
    this.#incoming.set(id, answer);
    const start = (): void => {
      const call = new EntityCall(entity, kind, message, args, key, answer);
      call.isInDoubt = frame.isInDoubt === true;
      call.isFromOtherNode = true;
      answer.call = call;
      incoming.start(() => () => call.cancel());
      this.#accept(call, token);
    };
    if (span) detachedContext().runInAsyncScope(() => span.run(start));
    else start();
  }

  #post(data: object): void {
    if (this.#isGone) return;
    const { actorwire: frame } = data as { actorwire: Frame };
    if (frame.kind === 'next' || frame.kind === 'last') {
      // RemoteAnswer has turned the value into JSON already.
      return this.link.post(
        `{"kind":"${frame.kind}","id":${frame.id},"value":${String(frame.value)}}`,
      );
    }
    if (frame.kind !== 'ask') {
      const sendable =
        frame.kind === 'error' ? { ...frame, error: this.#trim(frame.error) } : frame;
      return this.link.post(stringifyTagged(sendable, 'A frame'));
    }
    const json = stringifyTagged(frame, `An argument of ${quote(frame.message)}`);
    this.link.checkRoom(json, true);
    this.link.post(json);
  }

  /** Leaves out the fields of an error that cannot be sent, so that the rest of it arrives. */
  #trim(error: PackedError): PackedError {
    const canSend = (value: unknown): boolean => {
      try {
        this.link.checkRoom(stringifyTagged(value, ''), false);
        return true;
      } catch {
        return false;
      }
    };
    if ('thrown' in error) return canSend(error.thrown) ? error : { thrown: String(error.thrown) };
    return {
      ...error,
      fields: error.fields.filter(canSend),
      cause: error.cause && this.#trim(error.cause),
      errors: error.errors?.map((each) => this.#trim(each)),
    };
  }
}

/** Whether the owner gave the call back instead of answering, and if so whether it may have run. */
export function asReturned(error: unknown): Returned['actorwire.returned'] | undefined {
  return (Object(error) as Partial<Returned>)['actorwire.returned'];
}

/** A state on its way to a watcher. A node that knows no versions cannot read one that has a version. */
type Watched = string | readonly [version: number, json: string];

function toWatched({ json, version }: EncodedState): Watched {
  return version === 0 ? json : [version, json];
}

/** Throws if this node's entities cannot read the state that an owner sent. */
export function fromWatched(watched: unknown, id: string, codec: StateCodec): EncodedState {
  const sent = watched as Watched;
  const [version, json] = typeof sent === 'string' ? [0, sent] : sent;
  if (version === codec.version) return codec.decode(json);
  return codec.read(JSON.parse(json), id, version).state;
}

/** The owner's end of a call from another node. */
export class RemoteAnswer implements Sink<unknown> {
  call: EntityCall | undefined;
  #isFinishing = false;

  constructor(
    readonly incoming: IncomingCall,
    private readonly link: Link,
    private readonly kind: CallKind,
  ) {}

  get isTell(): boolean {
    return this.kind === 'tell';
  }

  get closed(): boolean {
    return this.incoming.closed;
  }

  finishing(): void {
    this.#isFinishing = true;
    this.incoming.finishing();
  }

  streaming(): void {
    this.incoming.streaming();
  }

  next(value: unknown): Promise<void> | void {
    if (this.isTell) return;
    let json;
    try {
      const sendable = this.kind === 'watch' ? toWatched(value as EncodedState) : value;
      json = stringifyTagged(sendable, 'An answer');
      this.link.checkRoom(json, !this.#isFinishing);
    } catch (error) {
      this.error(error);
      return this.call?.cancel();
    }
    return this.incoming.next(json);
  }

  error(error: unknown): void {
    this.incoming.error(error);
  }

  complete(): void {
    this.incoming.complete();
  }

  /** Gives the call back to its sender, which finds the owner and keeps its own calls in order. */
  giveBack(): void {
    const isInDoubt = this.call?.isInDoubt ?? false;
    this.incoming.error({ 'actorwire.returned': { isInDoubt } } satisfies Returned);
  }
}
