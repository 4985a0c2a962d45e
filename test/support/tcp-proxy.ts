import { connect, createServer, type Socket } from 'node:net';
import { listen } from './listen.js';

interface Pipe {
  near: Socket;
  far: Socket;
  /** `held` keeps bytes back, and `lost` swallows them. */
  up: 'open' | 'held' | 'lost';
  down: 'open' | 'held' | 'lost';
}

/** A TCP proxy in front of a WebSocket URL on loopback, which breaks links in the ways networks do. */
export async function startProxy(targetUrl: string) {
  let target = new URL(targetUrl);
  const pipes = new Set<Pipe>();
  let isRefusing = false;
  let connections = 0;

  const server = createServer({ noDelay: true }, (near) => {
    near.on('error', () => {});
    if (isRefusing) return near.destroy();
    connections++;
    const far = connect({ port: Number(target.port), host: '127.0.0.1', noDelay: true });
    const pipe: Pipe = { near, far, up: 'open', down: 'open' };
    pipes.add(pipe);
    far.on('error', () => {});
    for (const [from, to, way] of [
      [near, far, 'up'],
      [far, near, 'down'],
    ] as const) {
      from.on('data', (bytes) => pipe[way] === 'lost' || to.write(bytes));
      from.on('close', () => {
        if (pipe[way] !== 'lost') to.end();
        if (to.destroyed) pipes.delete(pipe);
      });
    }
  });
  const port = await listen(server);

  const set = (state: Pipe['up'], way: 'up' | 'down' | 'both') => {
    for (const pipe of pipes) {
      for (const each of way === 'both' ? (['up', 'down'] as const) : [way]) {
        if (pipe[each] === 'lost') continue;
        pipe[each] = state;
        (each === 'up' ? pipe.near : pipe.far)[state === 'held' ? 'pause' : 'resume']();
      }
    }
  };
  const cut = () => {
    for (const { near, far } of pipes) [near, far].forEach((socket) => socket.destroy());
    pipes.clear();
  };

  return {
    url: `ws://127.0.0.1:${port}${target.pathname}`,
    get connections() {
      return connections;
    },
    /** Closes every link, at both ends. */
    cut,
    /** Closes the client's end of every link, and leaves the server's open and silent. */
    halfOpen() {
      set('lost', 'both');
      for (const { near } of pipes) near.destroy();
    },
    /** Keeps bytes back until `release`. */
    stall: (way: 'up' | 'down' | 'both' = 'both') => set('held', way),
    release: () => set('open', 'both'),
    /** Loses the bytes of the present links from now on. */
    swallow: (way: 'up' | 'down' | 'both' = 'both') => set('lost', way),
    /** Cuts every link and refuses new ones, until `goOnline`. */
    goOffline() {
      isRefusing = true;
      cut();
    },
    goOnline() {
      isRefusing = false;
    },
    /** Sends later links to another server. */
    retarget(url: string) {
      target = new URL(url);
    },
    async close() {
      cut();
      await new Promise((resolve) => server.close(resolve));
    },
  };
}
