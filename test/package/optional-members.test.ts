import { readdirSync, readFileSync } from 'node:fs';
import ts from 'typescript';
import { describe, expect, it } from 'vitest';

const API = new URL('../../api/', import.meta.url);

/** These are not options: the library makes them, or they are methods of an object that it calls. */
const NOT_OPTIONS = new Set([
  'ChannelError.peerId',
  'StatusWs.peerId',
  'ClientSocket.terminate',
  'EntityStore.close',
]);

function takesUndefined(type: ts.TypeNode): boolean {
  if (ts.isUnionTypeNode(type)) return type.types.some(takesUndefined);
  return type.kind === ts.SyntaxKind.UndefinedKeyword || type.kind === ts.SyntaxKind.UnknownKeyword;
}

/** The name of a member that refuses `undefined` under `exactOptionalPropertyTypes`. */
function refusing(node: ts.Node): string | undefined {
  if (ts.isMethodSignature(node) && node.questionToken) return node.name.getText();
  if (ts.isTypeReferenceNode(node) && node.typeName.getText() === 'Partial') return 'Partial';
  if (!ts.isPropertySignature(node) && !ts.isMappedTypeNode(node)) return undefined;
  if (!node.questionToken || node.questionToken.kind === ts.SyntaxKind.MinusToken) return undefined;
  const name = ts.isMappedTypeNode(node) ? '[key]' : node.name.getText();
  // A member whose name begins with a tilde only carries a type.
  return takesUndefined(node.type!) || name.startsWith("'~") ? undefined : name;
}

function refusalsIn(declarations: string): string[] {
  const file = ts.createSourceFile('api.d.ts', declarations, ts.ScriptTarget.Latest, true);
  const found: string[] = [];
  for (const statement of file.statements) {
    const owner = ts.getNameOfDeclaration(statement as ts.DeclarationStatement)?.getText();
    const visit = (node: ts.Node) => {
      const name = refusing(node);
      if (name) found.push(`${owner}.${name}`);
      node.forEachChild(visit);
    };
    visit(statement);
  }
  return found.filter((member) => !NOT_OPTIONS.has(member));
}

describe('optional members of the public types', () => {
  it.each(readdirSync(API))('take undefined in %s', (report) => {
    const declarations = /```ts\n([^]*)```/.exec(readFileSync(new URL(report, API), 'utf8'))![1]!;
    expect(refusalsIn(declarations), 'Add `| undefined` to these').toEqual([]);
  });

  it('are reported in each form that refuses undefined', () => {
    const declarations = `
      interface A { plain?: number; gives?: () => string | undefined; method?(): void }
      interface B { fine?: number | undefined; anything?: unknown; nested: { deep?: string } }
      type C<T> = { [K in keyof T]?: string };
      declare function d(options: Partial<B>): void;`;
    expect(refusalsIn(declarations)).toEqual([
      'A.plain',
      'A.gives',
      'A.method',
      'B.deep',
      'C.[key]',
      'd.Partial',
    ]);
  });
});
