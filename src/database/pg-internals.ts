/*
 * What the `pg` package has no public way to do: withdraw a request for a connection, close a socket
 * at once, and cancel a statement. The pool's `connectionTimeoutMillis` would serve for the first,
 * but it would also fail the application's own queries.
 *
 * Each field that is read here is optional. With a pool that lacks one, callers still get their
 * answer in time, and only the place in the pool is freed later.
 */
import { connect, type NetConnectOpts, type Socket } from 'node:net';
import { startTimer } from '../core/env.js';

interface Pool<Client> {
  connect(): Promise<Client>;
}

interface PoolInternals {
  /** Every client, including those that are still connecting, the newest last. */
  readonly _clients?: object[];
  /** The requests that wait for a place. */
  readonly _pendingQueue?: object[];
  newClient?: (request: object) => unknown;
}

interface ClientInternals {
  readonly host?: string;
  readonly port?: number;
  readonly processID?: number | null;
  readonly secretKey?: number | null;
  readonly connection?: { readonly stream?: Partial<Socket> };
}

const CANCEL_REQUEST_CODE = 80877102;
const CANCEL_TIMEOUT = 2000;

const ignore = (): void => {};
const followed = new WeakSet<PoolInternals>();
/** The client that a pool has opened for a request that had waited for a place. */
const openedFor = new WeakMap<object, object | undefined>();

export interface ClientRequest<Client> {
  readonly client: Promise<Client>;
  /** Leaves the pool's queue, or closes the connection that is being opened for this request. */
  withdraw(): void;
}

export function requestClient<Client extends { release(): void }>(
  pool: Pool<Client>,
): ClientRequest<Client> {
  const internals = pool as PoolInternals;
  followQueue(internals);
  const lastClient = internals._clients?.at(-1);
  const lastRequest = internals._pendingQueue?.at(-1);
  const client = pool.connect();
  const opened = addedTo(internals._clients, lastClient);
  const queued = addedTo(internals._pendingQueue, lastRequest);
  let hasSettled = false;
  const settle = (): void => void (hasSettled = true);
  client.then(settle, settle);
  return {
    client,
    withdraw() {
      client.then((late) => late.release(), ignore);
      if (hasSettled) return;
      const place = queued ? (internals._pendingQueue?.indexOf(queued) ?? -1) : -1;
      if (place >= 0) internals._pendingQueue?.splice(place, 1);
      else closeSocket(opened ?? (queued && openedFor.get(queued)));
    },
  };
}

function addedTo(list: object[] | undefined, lastBefore: object | undefined): object | undefined {
  const last = list?.at(-1);
  return last === lastBefore ? undefined : last;
}

/** A pool does not say for whom it opens a connection, and only our own may be closed. */
function followQueue(pool: PoolInternals): void {
  const { newClient } = pool;
  if (!newClient || followed.has(pool)) return;
  followed.add(pool);
  pool.newClient = (request): unknown => {
    const result = newClient.call(pool, request);
    openedFor.set(request, pool._clients?.at(-1));
    return result;
  };
}

export function closeSocket(client: object | undefined): void {
  (client as ClientInternals | undefined)?.connection?.stream?.destroy?.();
}

/** Asks the server to end the client's statement. It resolves once the server has taken note, or cannot. */
export async function cancelStatement(client: object): Promise<void> {
  const { processID, secretKey } = client as ClientInternals;
  const address = addressOf(client);
  if (!address || typeof processID !== 'number' || typeof secretKey !== 'number') return;
  const request = Buffer.alloc(16);
  [request.length, CANCEL_REQUEST_CODE, processID, secretKey].forEach((word, index) =>
    request.writeInt32BE(word | 0, 4 * index),
  );
  // The server closes first, since PgBouncer drops a request whose sender has left.
  const socket = connect(address).on('error', ignore).resume();
  socket.write(request);
  const cancelTimer = startTimer(CANCEL_TIMEOUT, () => socket.destroy());
  await new Promise((resolve) => socket.once('close', resolve));
  cancelTimer();
}

/** The peer of the open socket, since the host's name may stand for several servers. */
function addressOf({ host, port, connection }: ClientInternals): NetConnectOpts | undefined {
  const { remoteAddress, remotePort } = connection?.stream ?? {};
  if (remoteAddress && remotePort) return { host: remoteAddress, port: remotePort };
  return host?.startsWith('/') ? { path: `${host}/.s.PGSQL.${port}` } : undefined;
}
