import { onTestFinished } from 'vitest';
import type { ActorwireError } from 'actorwire';
import type { TableChanges } from 'actorwire/sql';

/** Listens as the server does, to several targets of one database that each have a name. */
export function listenTo(targets: Record<string, TableChanges>) {
  const { feed } = Object.values(targets)[0]!;
  const changed = new Set<string>();
  const events: string[] = [];
  const errors: ActorwireError[] = [];
  const stops = Object.entries(targets).map(([name, target]) =>
    feed.listen(target, {
      changed: () => changed.add(name),
      failed: (error) => (events.push(`${name} failed`), errors.push(error)),
      recovered: () => events.push(`${name} recovered`),
      warned: (error) => (events.push(`${name} warned`), errors.push(error)),
    }),
  );
  const stop = () => stops.forEach((stopOne) => stopOne());
  onTestFinished(stop);
  return {
    events,
    errors,
    changed,
    stop,
    look: () => feed.look(),
    /** Looks, and gives the names that were told of a change since the last call. */
    async woken() {
      await feed.look();
      const names = Object.keys(targets).filter((name) => changed.has(name));
      changed.clear();
      return names.join(' ');
    },
  };
}

/** As `listenTo`, once the first look has found its place. */
export async function follow(targets: Record<string, TableChanges>) {
  const listening = listenTo(targets);
  await listening.woken();
  return listening;
}
