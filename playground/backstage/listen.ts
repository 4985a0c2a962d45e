import { once } from 'node:events';
import type { AddressInfo, Server } from 'node:net';

/** Listens on loopback at the first free port from `first` on, and gives that port. */
export async function listenFrom(server: Server, first: number): Promise<number> {
  for (let port = first; port <= 65_535; port++) {
    try {
      await once(server.listen(port, '127.0.0.1'), 'listening');
      return (server.address() as AddressInfo).port;
    } catch (error) {
      if ((error as NodeJS.ErrnoException).code !== 'EADDRINUSE') throw error;
    }
  }
  throw new Error(`Every port from ${first} on is taken. Set PORT to a lower one.`);
}
