/**
 * One value for the whole thread. The ESM and CJS builds each hold a copy of every module, so state
 * that both must see is kept on the global object, under a registered symbol.
 */
export function sharedAcrossBuilds<T>(name: string, create: () => T): T {
  const globals = globalThis as Record<symbol, T | undefined>;
  return (globals[Symbol.for(`actorwire.${name}`)] ??= create());
}
