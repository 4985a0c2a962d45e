/*
 * A builder meets its layers before the service that they will wrap. Until a mapper fixes a type,
 * the builder holds `Unchanged` in its place, and takes it from that service in the end.
 */
import type { Service } from './service.js';

declare const UNCHANGED: unique symbol;

/** In a builder's type, stands for a request or response that no layer has changed yet. */
export interface Unchanged {
  /** A mark for the compiler. No value has it. */
  readonly [UNCHANGED]: true;
}

/** `any` and `never` extend everything, so they are ruled out first. */
export type IfUnchanged<T, Then, Else> = 0 extends 1 & T
  ? Else
  : [T] extends [never]
    ? Else
    : [T] extends [Unchanged]
      ? Then
      : Else;

/** `T` if a layer has fixed it, and otherwise `Open`. */
export type Fixed<T, Open> = IfUnchanged<T, Open, T>;

/** What callers must send, once a layer or the service asks for `Wanted`. */
export type Narrowed<Request, InnerRequest, Wanted> = IfUnchanged<
  InnerRequest,
  Request & Wanted,
  Request
>;

/** Lets a caller leave out a request that no layer has asked for. `unknown` would need an argument. */
export type Omissible<Request> = unknown extends Request
  ? NonNullable<unknown> | null | undefined | void
  : Request;

/** A builder that accepts `Request`, and whose layers leave the response's type as it is. */
export interface TransparentBuilder<Request> {
  /** Wraps a service in the layers. */
  readonly service: (inner: Service<Request, never>) => Service<Request, never>;
}

/** Fails a call whose layer does not accept the requests that reach it. */
export type Accepting<InnerRequest, Wanted> = [InnerRequest] extends [Wanted | Unchanged]
  ? unknown
  : { readonly 'must accept the request': InnerRequest };
