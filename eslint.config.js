import { builtinModules } from 'node:module';
import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';
import { noImportCycles } from './scripts/no-import-cycles.mjs';

// A folder may import only from those before it.
const FOLDERS =
  'core service actor channel client http transport server sockets worker database sql entities cluster redis game react otel inspector testing'.split(
    ' ',
  );
const BROWSER_FOLDERS = ['core', 'service', 'actor', 'channel', 'client', 'http', 'react', 'otel'];
const OPTIONAL_PEERS = { redis: 'redis', react: 'react', otel: '@opentelemetry' };

const noNodeBuiltins = {
  regex: `^(node:.*|ws|${builtinModules.join('|')})$`,
  message: 'This folder runs in browsers.',
};

const onlyZodCore = {
  regex: '^zod(?!/(v4/core|mini)$)',
  message: 'Import zod/v4/core, which serves users of zod and of zod/mini alike.',
};

const onlyTransportKnowsWs = {
  regex: '^(isomorphic-)?ws(/|$)',
  message: 'Only src/transport may use ws.',
};

const onlyTransportKnowsFrames = {
  regex: '/transport/ws/frames\\.js$',
  message: 'Only src/transport may make WebSocket frames.',
};

const noDynamicImport = {
  selector: 'ImportExpression',
  message: 'The import rules cannot see this.',
};

const noWsMember = {
  selector: "MemberExpression[property.name='ws'], ObjectPattern > Property[key.name='ws']",
  message: 'Only src/transport may use the ws behind a socket.',
};

const OF_THE_HOST = 'Take clocks, timers, tasks and randomness from core/env.ts.';
const hostGlobals =
  'setTimeout setInterval setImmediate clearTimeout clearInterval queueMicrotask performance crypto'
    .split(' ')
    .map((name) => ({ name, message: OF_THE_HOST }));
const hostSyntax = [
  "MemberExpression[object.name='Date'][property.name='now']",
  "NewExpression[callee.name='Date'][arguments.length=0]",
  "MemberExpression[object.name='Math'][property.name='random']",
  "MemberExpression[object.name='AbortSignal'][property.name='timeout']",
  "MemberExpression[object.name='process'][property.name=/^(nextTick|hrtime|uptime)$/]",
  'ImportDeclaration[source.value=/^(node:)?(timers|perf_hooks)/]',
  'ImportDeclaration[source.value=/^(node:)?crypto$/] > ImportSpecifier[imported.name=/^random/]',
  "ImportDeclaration[source.value='rxjs'] > ImportSpecifier[imported.name=/^(timer|interval|delay|timeout|.*Time|.*Scheduler)$/]",
].map((selector) => ({ selector, message: OF_THE_HOST }));

function importRules(folder) {
  const forbidden = FOLDERS.slice(FOLDERS.indexOf(folder) + 1);
  if (folder === 'server') forbidden.push('client');
  if (folder === 'sockets') forbidden.push('client', 'server');
  if (BROWSER_FOLDERS.includes(folder))
    forbidden.push(
      'transport',
      'server',
      'sockets',
      'worker',
      'database',
      'sql',
      'cluster',
      'redis',
      'game',
    );
  const patterns = [
    {
      regex: `^(\\.\\./)+((${forbidden.join('|')})/|(index|node)\\.js$)|^actorwire`,
      message: 'Imports point up the list of folders in docs/architecture.md.',
    },
    onlyZodCore,
    ...Object.entries(OPTIONAL_PEERS)
      .filter(([entry]) => entry !== folder)
      .map(([entry, peer]) => ({
        regex: `^${peer}(/|$)`,
        message: `Only actorwire/${entry} may need this optional peer.`,
      })),
  ];
  const syntax = [...hostSyntax];
  if (BROWSER_FOLDERS.includes(folder)) {
    patterns.push(noNodeBuiltins);
    syntax.push(noDynamicImport);
  }
  // The client opens its own socket. As code for browsers, it can do so through isomorphic-ws only.
  if (folder !== 'transport' && folder !== 'client') patterns.push(onlyTransportKnowsWs);
  if (folder !== 'transport') syntax.push(noWsMember);
  if (folder !== 'transport') patterns.push(onlyTransportKnowsFrames);
  return {
    files: [`src/${folder}/**`],
    rules: {
      'no-restricted-imports': ['error', { patterns }],
      'no-restricted-globals': [
        'error',
        ...hostGlobals,
        ...(BROWSER_FOLDERS.includes(folder) ? ['Buffer', 'process', 'require'] : []),
      ],
      'no-restricted-syntax': ['error', ...syntax],
    },
  };
}

export default defineConfig(
  { ignores: ['**/dist/', 'coverage/', 'temp/'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    languageOptions: { globals: { ...globals.node, ...globals.browser } },
    rules: {
      '@typescript-eslint/no-unused-vars': [
        'error',
        { argsIgnorePattern: '^_', ignoreUsingDeclarations: true },
      ],
    },
  },
  {
    files: ['src/**/*.ts'],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-floating-promises': 'error',
      '@typescript-eslint/no-unnecessary-type-assertion': 'error',
      '@typescript-eslint/switch-exhaustiveness-check': [
        'error',
        { considerDefaultExhaustiveForUnions: true },
      ],
    },
  },
  {
    files: ['src/**/*.ts'],
    plugins: { local: { rules: { 'no-import-cycles': noImportCycles } } },
    rules: { 'local/no-import-cycles': 'error' },
  },
  FOLDERS.map((folder) => importRules(folder)),
  {
    files: ['src/core/env.ts'],
    rules: { 'no-restricted-globals': 'off', 'no-restricted-syntax': 'off' },
  },
  {
    files: ['src/**/*.ts'],
    ignores: ['src/core/zod.ts'],
    rules: {
      'no-restricted-properties': [
        'error',
        { property: '_zod', message: "Read zod's internals through core/zod.ts." },
      ],
    },
  },
  {
    files: ['src/index.ts'],
    rules: {
      'no-restricted-imports': [
        'error',
        { patterns: [noNodeBuiltins, { regex: '^\\./(?!(core|service|actor|channel|client)/)' }] },
      ],
    },
  },
);
