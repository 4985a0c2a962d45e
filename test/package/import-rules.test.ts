import { ESLint } from 'eslint';
import tseslint from 'typescript-eslint';
import { expect, test } from 'vitest';
import { CHECKOUT } from './project.js';

// These files do not exist, so they have no types to check.
const eslint = new ESLint({
  cwd: CHECKOUT,
  overrideConfig: tseslint.configs.disableTypeChecked as ESLint.Options['overrideConfig'],
});

async function complaints(file: string, code: string) {
  const [result] = await eslint.lintText(code, { filePath: `src/${file}` });
  return result!.messages.map(({ ruleId, message }) => ruleId ?? message);
}

test.each([
  ['core/a.ts', '../service/service.js'],
  ['service/layers/a.ts', '../../actor/addr.js'],
  ['client/a.ts', '../server/peer.js'],
  ['server/session/a.ts', '../../client/client.js'],
  ['react/a.ts', '../server/peer.js'],
  ['actor/a.ts', '../index.js'],
  ['testing/a.ts', 'actorwire'],
  ['core/a.ts', 'node:events'],
  ['channel/a.ts', 'fs/promises'],
  ['http/a.ts', 'node:http'],
  ['client/a.ts', 'ws'],
  ['server/a.ts', 'ws'],
  ['sockets/a.ts', 'ws'],
  ['testing/a.ts', 'ws'],
  ['game/a.ts', 'isomorphic-ws'],
  ['sockets/a.ts', '../transport/ws/frames.js'],
  ['server/connection/a.ts', '../../transport/ws/frames.js'],
  ['sockets/a.ts', '../server/peer.js'],
  ['client/a.ts', 'redis'],
  ['channel/a.ts', 'zod'],
  ['server/a.ts', 'zod'],
  ['server/a.ts', 'react'],
  ['actor/a.ts', '@opentelemetry/api'],
  ['otel/a.ts', '../server/status-ws.js'],
  ['index.ts', './server/index.js'],
  ['index.ts', './node.js'],
  ['index.ts', 'node:http'],
])('%s may not import %s', async (file, from) => {
  expect(await complaints(file, `export * from '${from}';`)).toContain('no-restricted-imports');
});

test.each([
  ['client/a.ts', '../channel/codec.js'],
  ['server/a.ts', '../channel/codec.js'],
  ['server/a.ts', 'node:http'],
  ['transport/a.ts', 'ws'],
  ['redis/a.ts', 'redis'],
  ['react/a.ts', 'react'],
  ['channel/a.ts', 'zod/v4/core'],
  ['testing/a.ts', '../service/service.js'],
  ['index.ts', './client/index.js'],
])('%s may import %s', async (file, from) => {
  expect(await complaints(file, `export * from '${from}';`)).toEqual([]);
});

test.each(['schema._zod.def', "schema['_zod']", '(({ _zod: all }) => all)(schema)'])(
  "only the adapter may read zod's internals, as %s does",
  async (read) => {
    const code = `export const read = (schema: never): unknown => ${read};`;
    expect(await complaints('server/a.ts', code)).toEqual(['no-restricted-properties']);
    expect(await complaints('core/zod.ts', code)).toEqual([]);
  },
);

test.each([
  ["export { Reply } from './reply.js';", ['local/no-import-cycles']],
  ["export type { Answer } from './answer.js';", ['local/no-import-cycles']],
  ["export type A = import('./to-reply.js').CallContext;", ['local/no-import-cycles']],
  ["export { quote } from './text.js';", []],
])('in a file that Reply imports, %s gives %j', async (code, rules) => {
  expect(await complaints('core/guarded.ts', code)).toEqual(rules);
});

test.each([
  ["Buffer.from('')", 'no-restricted-globals'],
  ['process.env', 'no-restricted-globals'],
  ["import('node:fs')", 'no-restricted-syntax'],
])('code for browsers may not use %s', async (code, rule) => {
  expect(await complaints('core/a.ts', `export const a = ${code};`)).toEqual([rule]);
});

test.each(['socket.ws.ping()', '[socket].map(({ ws }) => ws)'])(
  'only the transport may reach ws by %s',
  async (use) => {
    const code = `import { socket } from './b.js'; export const a = ${use};`;
    expect(await complaints('sockets/a.ts', code)).toEqual(['no-restricted-syntax']);
    expect(await complaints('transport/a.ts', code)).toEqual([]);
  },
);
