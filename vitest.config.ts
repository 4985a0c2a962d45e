import { availableParallelism } from 'node:os';
import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const source = (path: string): string => fileURLToPath(new URL(`src/${path}`, import.meta.url));

// Loading the library anew for each file would take longer than most files' tests. So files share a
// process, apart from these, which replace a module, load one again, or expect its counters to be new.
const ISOLATED = [
  'test/client/globals.test.ts',
  'test/core/{errors,fake-clocks}.test.ts',
  'test/interop/stream-frames.test.ts',
  'test/otel/actors.test.ts',
  'test/redis/{node-redis-5,entities/setups}.test.ts',
  'test/server/streams/bytes.test.ts',
];

export default defineConfig({
  resolve: {
    alias: [
      { find: /^actorwire$/, replacement: source('index.ts') },
      { find: /^actorwire\/node$/, replacement: source('node.ts') },
      { find: /^actorwire\/(\w+)$/, replacement: source('$1/index.ts') },
    ],
  },
  test: {
    testTimeout: 30_000,
    hookTimeout: 60_000,
    // Most tests wait for a socket, a server or a browser, so every core gets a worker.
    maxWorkers: Math.min(availableParallelism(), 8),
    projects: [
      {
        extends: true,
        test: {
          name: 'all',
          include: ['test/**/*.test.{ts,tsx}'],
          exclude: ISOLATED,
          isolate: false,
        },
      },
      { extends: true, test: { name: 'isolated', include: ISOLATED } },
      // The fallback carries the same session, so it must pass the same tests of delivery.
      {
        extends: true,
        test: {
          name: 'fallback',
          include: [
            'test/server/{access,races,requests,resume,slow-clients,states,topics}.test.ts',
            'test/server/session/changing-access.test.ts',
            'test/server/streams/{broken-links,bytes,history,sources}.test.ts',
            'test/client/sleep.test.ts',
            'test/cluster/clients.test.ts',
          ],
          provide: { transport: 'http' },
        },
      },
      // What reads zod's internals is tested on the oldest supported zod too.
      {
        extends: true,
        resolve: { alias: [{ find: /^zod(?=$|\/)/, replacement: 'zod-4.1' }] },
        test: {
          name: 'zod 4.1',
          include: [
            'test/channel/{codec*,quick-codec}.test.ts',
            'test/core/{validate,zod}.test.ts',
            'test/http/json-schemas.test.ts',
          ],
          provide: { zodMinor: 1 },
        },
      },
    ],
  },
});
