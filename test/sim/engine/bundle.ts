/* Loads a module and its imports as one function, whose globals and module variables can be replaced. */
import { fileURLToPath } from 'node:url';
import { compileFunction } from 'node:vm';
import { buildSync } from 'esbuild';
import type { AstNode } from 'rollup';
import { parseAst } from 'rollup/parseAst';

export interface Bundle<Exports> {
  readonly exports: Exports;
  /** Gives the module variables their first values again, and the named globals these. */
  reset(globals: Record<string, unknown>): void;
  /** Gives the present values of the module variables and of the named globals. */
  save(): unknown[];
  restore(values: unknown[]): void;
}

export function bundle<Exports>(
  path: string,
  globals: Record<string, unknown>,
  external: string[],
  load: (name: string) => unknown,
): Bundle<Exports> {
  const { outputFiles } = buildSync({
    entryPoints: [path],
    bundle: true,
    write: false,
    format: 'cjs',
    platform: 'node',
    target: 'node20',
    tsconfig: fileURLToPath(new URL('../../../tsconfig.json', import.meta.url)),
    external,
  });
  const code = outputFiles[0]!.text;
  const variables = variablesOf(code);
  const globalNames = Object.keys(globals);
  const names = [...globalNames, ...variables.keys()];
  const body = `${code}
    return {
      exports: module.exports,
      reset($globals) {
        ({ ${globalNames} } = $globals);
        ${[...variables].map(([name, first]) => `${name} = ${first};`).join('\n')}
      },
      save: () => [${names}],
      restore($values) { ${names.map((name, index) => `${name} = $values[${index}];`).join('')} },
    };`;
  const run = compileFunction(body, ['module', 'exports', 'require', ...globalNames], {
    filename: `${path}.bundle`,
  });
  const module = { exports: {} };
  return run(module, module.exports, load, ...Object.values(globals));
}

/**
 * The top-level variables that may hold state, each with the code of its first value. Classes and
 * constants begin with a capital. A weak map is a cache or a mark for objects, so it can be shared.
 */
function variablesOf(code: string): Map<string, string> {
  const variables = new Map<string, string>();
  const textOf = (node: object): string =>
    code.slice((node as AstNode).start, (node as AstNode).end);
  for (const statement of parseAst(code).body) {
    if (statement.type !== 'VariableDeclaration') continue;
    for (const { id, init } of statement.declarations) {
      if (id.type !== 'Identifier' || !/^[a-z]/.test(id.name)) continue;
      if (/^(import|require)_|_exports$/.test(id.name)) continue;
      const first = init ? textOf(init) : 'undefined';
      if (init?.type === 'ArrowFunctionExpression' || /^new Weak/.test(first)) continue;
      variables.set(id.name, first);
    }
  }
  return variables;
}
