import type { Answered } from '../core/answer.js';

// These match against `=> void`, which spares the compiler from working out a handler's return
// type, and so lets a handler send to `this.ctx.self` without being circular.

/** The names of an actor's messages: its public methods. */
export type MessageName<A> = {
  [Name in keyof A]-?: A[Name] extends (...args: never) => void ? Name : never;
}[keyof A] &
  string;

/** The names of the messages that can be sent with exactly the arguments `Args`. */
export type MessageTaking<A, Args extends unknown[]> = {
  [Name in keyof A]-?: A[Name] extends (...args: Args) => void ? Name : never;
}[keyof A] &
  string;

/** The arguments of a message. */
export type MessageArgs<A, Name extends keyof A> = A[Name] extends (...args: infer Args) => void
  ? Args
  : never;

/** The values that asking a message gives. */
export type MessageResult<A, Name extends keyof A> = A[Name] extends (
  ...args: never
) => infer Result
  ? Answered<Result>
  : never;
