import { failure } from './errors.js';

/** For each state of a machine, the events that can happen in it, and the state that each leads to. */
export type Transitions<State extends string, Event extends string> = {
  readonly [From in State]: { readonly [On in Event]?: State };
};

/** Gives the state that `event` leads to. An event that the table lacks is a fault of the library. */
export function advance<State extends string, Event extends string>(
  transitions: Transitions<State, Event>,
  state: State,
  event: NoInfer<Event>,
): State {
  const next = transitions[state][event];
  if (next) return next;
  throw failure('FAILED', `A bug in actorwire: "${event}" cannot happen while ${state}.`);
}
