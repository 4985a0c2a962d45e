/* A node's way to a `PlacementServer`. Its deadlines run on the `Env` of its own copy of the library. */
import type {
  Member,
  PlacementConnection,
  PlacementDriver,
} from '../../../src/cluster/placement/driver.js';
import { createPlacement } from '../../../src/cluster/placement/placement.js';
import { createBackoff } from '../../../src/core/backoff.js';
import { startDeadline } from '../../../src/core/clock.js';
import { failure } from '../../../src/core/errors.js';
import { reasonOf } from '../../../src/core/text.js';
import type { PlacementClient, PlacementServer } from './placement-server.js';

/** One socket. Its tasks run at the other end later and in order, or from some task on never. */
export interface PlacementWire {
  toServer(task: () => void): void;
  toNode(task: () => void): void;
  /** Either end may call it. */
  close(): void;
}

/** Opens a socket. Each end hears of a close by its own callback, or never if it is cut off. */
export type DialPlacement = (closedAtNode: () => void, closedAtServer: () => void) => PlacementWire;

type Option = 'leaseTimeout' | 'timeout';

/** What `redisPlacement` gives, with the same defaults. */
export function memoryPlacement(
  server: PlacementServer,
  dial: DialPlacement,
  { leaseTimeout = 6000, timeout = 5000 }: Partial<Record<Option, number | undefined>> = {},
) {
  const backoff = createBackoff(undefined, { initial: 50, max: 1000 });
  return createPlacement(memoryPlacementDriver(server, dial, timeout), { leaseTimeout, backoff });
}

export function memoryPlacementDriver(
  server: PlacementServer,
  dial: DialPlacement,
  timeout = 5000,
): PlacementDriver {
  return { connect: (member, signal) => connect(server, dial, timeout, member, signal) };
}

const explain = (cause: unknown) =>
  failure('UNAVAILABLE', `The placement server is unavailable: ${reasonOf(cause)}.`, cause);

/** As with Redis, commands and messages have a socket each, so either may overtake the other. */
async function connect(
  server: PlacementServer,
  dial: DialPlacement,
  timeout: number,
  member: Member,
  signal: AbortSignal,
): Promise<PlacementConnection> {
  const waits = new Set<(cause: unknown) => void>();
  let loss: { cause: unknown } | undefined;
  let onEnd!: (cause: unknown) => void;
  const ended = new Promise((resolve) => (onEnd = resolve));
  const end = (cause: unknown) => {
    if (loss) return;
    loss = { cause };
    onEnd(cause);
    for (const fail of [...waits]) fail(cause);
    commands.close();
    messages.close();
  };
  const closed = () => end(new Error('the connection was closed'));
  /** The server forgets a client once both of its sockets have closed. */
  let openSockets = 2;
  const closedAtServer = () => --openSockets === 0 && server.disconnect(client);
  const commands = dial(closed, closedAtServer);
  const messages = dial(closed, () => {
    if (server.isConnected(client)) server.stopListening(client);
    closedAtServer();
  });
  const client: PlacementClient = {
    member,
    deliver: (text) => messages.toNode(() => loss || member.received(text)),
    drop: () => [commands, messages].forEach((wire) => wire.close()),
  };
  signal.addEventListener('abort', () => end(signal.reason));

  const request = <Result>(wire: PlacementWire, command: () => Result) =>
    new Promise<Result>((resolve, reject) => {
      if (loss) return reject(loss.cause);
      const cancel = startDeadline(timeout, () => end(new Error(`no answer within ${timeout} ms`)));
      const fail = (cause: unknown) => (waits.delete(fail), cancel(), reject(cause));
      waits.add(fail);
      wire.toServer(() => {
        try {
          const result = command();
          wire.toNode(() => (waits.delete(fail), cancel(), resolve(result)));
        } catch (refusal) {
          wire.toNode(() => fail(refusal));
        }
      });
    });
  const run = <Result>(command: () => Result, wire = commands) =>
    request(wire, () => {
      if (!server.isConnected(client)) throw new Error('the connection was reset');
      return command();
    });

  await request(messages, () => server.connect(client)).catch((cause: unknown) => {
    end(cause);
    throw explain(cause);
  });
  return {
    ended,
    explain,
    join: (predecessor) => run(() => server.join(client, predecessor)),
    renew: () => run(() => server.renew(client)),
    leave: () => run(() => server.leave(client)),
    claim: (ids, token) => run(() => server.claim(client, ids, token)),
    ownerOf: (id) => run(() => server.ownerOf(client, id)),
    release: (ids, heir) => run(() => server.release(client, ids, heir)),
    abandon: (ids) => run(() => server.abandon(client, ids)),
    sweep: () => run(() => server.sweep(client)),
    send: (node, text) => run(() => server.send(client, node, text)),
    catchUp: () => run(() => {}, messages),
    stopListening: () => run(() => server.stopListening(client), messages),
  };
}
