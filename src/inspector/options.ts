import { BlockList, isIP } from 'node:net';
import type { ActorSystem } from '../actor/actor.js';
import type { Runtime } from '../actor/system/runtime.js';
import { failure } from '../core/errors.js';
import { checkOption } from '../core/options.js';
import { quote } from '../core/text.js';
import type { Entities } from '../entities/entities.js';
import type { AuthContext } from '../server/options.js';
import type { ServerParts } from '../server/server-parts.js';
import type { StatusWs } from '../server/status-ws.js';

/** What to inspect, and who may. */
export interface InspectorOptions {
  /**
   * The server whose streams, requests, peers and errors are shown.
   * @default none
   */
  readonly server?: Pick<StatusWs, 'stats'> | undefined;
  /**
   * The system whose actors and errors are shown.
   * @default none
   */
  readonly system?: Pick<ActorSystem, 'inspect'> | undefined;
  /**
   * What `spawnEntities` gave, for the entities that can be found and whose parked messages are shown.
   * @default none
   */
  readonly entities?: readonly Pick<Entities<unknown>, 'parked'>[] | undefined;
  /**
   * The port of the page.
   * @default 0, which picks a free one
   */
  readonly port?: number | undefined;
  /**
   * The address to listen on. Any but loopback needs `authenticate`.
   * @default '127.0.0.1'
   */
  readonly host?: string | undefined;
  /**
   * Decides on each request for the page or its socket, by its headers and cookies. Throw, or return
   * `undefined`, `null` or `false`, to deny. The secret in the URL is needed as well.
   * @default everyone who has the URL is let in
   */
  readonly authenticate?: ((context: AuthContext) => unknown) | undefined;
}

/** The insides of what is inspected. */
export interface Subjects {
  readonly server: ServerParts | undefined;
  readonly system: Pick<ActorSystem, 'inspect'> | undefined;
  readonly entities: readonly Entities<unknown>[];
  readonly runtime: Runtime | undefined;
}

/** Throws `INVALID` for a bad option. */
export function subjectsOf(options: InspectorOptions): Subjects {
  const { server, system, host, authenticate } = options;
  const parts = (server as StatusWs | undefined)?.parts;
  const runtime = (system as ActorSystem | undefined)?.runtime;
  checkOption('server', server, !server || !!parts, 'what StatusWs.listen resolves to');
  checkOption('system', system, !system || !!runtime, 'an ActorSystem');
  const entities = (options.entities ?? []) as readonly Entities<unknown>[];
  const areEntities =
    Array.isArray(entities) && entities.every((one: Entities<unknown>) => one?.host);
  checkOption('entities', entities, areEntities, 'a list of what spawnEntities gives');
  const isFunction = authenticate === undefined || typeof authenticate === 'function';
  checkOption('authenticate', authenticate, isFunction, 'a function');
  if (host !== undefined && !authenticate && !isLoopback(host)) {
    const message = `The inspector needs "authenticate" to listen on ${quote(host)}, since other machines may reach that address.`;
    throw failure('INVALID', message);
  }
  return { server: parts, system, entities, runtime };
}

function isLoopback(host: string): boolean {
  const loopback = new BlockList();
  loopback.addSubnet('127.0.0.0', 8);
  loopback.addAddress('::1', 'ipv6');
  const version = isIP(host);
  return version ? loopback.check(host, version === 6 ? 'ipv6' : 'ipv4') : host === 'localhost';
}
