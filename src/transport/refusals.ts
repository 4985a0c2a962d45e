import type { IncomingMessage } from 'node:http';
import { now } from '../core/env.js';
import { failure, type ActorwireError, type Report } from '../core/errors.js';
import { quote } from '../core/text.js';

/** How many connections an endpoint has turned away or lost, by cause. */
export interface RefusalCounts {
  /** The page's origin was not allowed. */
  origin: number;
  /** The server was full. */
  maxConnections: number;
  /** The client was not let in on time. */
  handshakeTimeout: number;
  /** The upgrade was for a path that nothing serves. */
  path: number;
  /** The request lacked a header that a WebSocket needs. */
  headers: number;
  /** Another listener answered the same upgrade. */
  clash: number;
}

type Cause = keyof RefusalCounts;

// A mistake in the setup fails every attempt of every client, so each kind is explained this seldom.
const EXPLAIN_EVERY = 60_000;

/** Counts the refusals of one endpoint, and words them for `errors$`. */
export class Refusals {
  readonly counts: RefusalCounts = {
    origin: 0,
    maxConnections: 0,
    handshakeTimeout: 0,
    path: 0,
    headers: 0,
    clash: 0,
  };
  readonly #report: Report;
  readonly #explainedAt = new Map<string, number>();

  constructor(report: Report) {
    this.#report = report;
  }

  forbiddenOrigin(error: ActorwireError): void {
    this.#refused('origin', error);
  }

  full(): ActorwireError {
    const message = 'A connection was refused: the server is at maxConnections.';
    return this.#refused('maxConnections', failure('OVERLOADED', message));
  }

  timedOut(): ActorwireError {
    const message = 'A connection was not let in within handshakeTimeout.';
    return this.#refused('handshakeTimeout', failure('TIMEOUT', message));
  }

  wrongPath(request: IncomingMessage, served: string): void {
    const problem = `is for a path that nothing serves. This server is at ${quote(served)}. Check the client's URL, and whether a proxy changes the path.`;
    this.#explain('path', request, problem);
  }

  notUpgraded(request: IncomingMessage): void {
    const problem =
      'came as plain HTTP. A proxy in front must use HTTP/1.1 and pass on the Upgrade and Connection headers.';
    this.#explain('headers', request, problem);
  }

  malformed(request: IncomingMessage): void {
    const problem =
      'is no valid handshake. It must be a GET, and a proxy in front must pass on the Upgrade and Sec-WebSocket-* headers.';
    this.#explain('headers', request, problem);
  }

  clashed(request: IncomingMessage, cause?: unknown): void {
    const problem =
      'was answered or closed by another "upgrade" listener, such as @fastify/websocket or a ws server. Listen with noServer, and give each upgrade to one handleUpgrade only.';
    this.#explain('clash', request, problem, cause);
  }

  #refused(kind: Cause, error: ActorwireError): ActorwireError {
    this.counts[kind]++;
    this.#report(error);
    return error;
  }

  #explain(kind: Cause, request: IncomingMessage, problem: string, cause?: unknown): void {
    this.counts[kind]++;
    const time = now();
    if (time - (this.#explainedAt.get(problem) ?? -Infinity) < EXPLAIN_EVERY) return;
    this.#explainedAt.set(problem, time);
    const message = `A WebSocket request for ${quote(pathOf(request))} ${problem}`;
    this.#report(failure('PROTOCOL', message, cause));
  }
}

/** The path of a request without its query, which may hold a secret. */
export function pathOf({ url = '' }: IncomingMessage): string {
  return url.split('?', 1)[0] as string;
}
