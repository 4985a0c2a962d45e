/* Commands, taken by a subscriber or by a slow loop: at most once, in order, and as `send` says. */
import type { ServerNode } from '../node.js';
import type { Tab } from '../tab.js';
import type { Workload } from '../workload.js';
import type { World } from '../world.js';

interface Command {
  readonly id: number;
  readonly tab: Tab;
  /** The code that `send` failed with, or `sent`. */
  outcome?: string;
  /** The node that the client was on when `send` resolved. */
  acceptedBy?: ServerNode | undefined;
  hasRun: boolean;
}

export function commands(world: World): Workload {
  const all = new Map<number, Command>();

  function checkOutcome({ id, tab, outcome = 'sent', hasRun }: Command): void {
    const fail = (check: string): void =>
      world.fail(check, `command #${id} of ${tab.name} got ${outcome}`, `#${id}`, tab.name);
    if (outcome === 'sent') return;
    if (outcome !== 'OUTCOME_UNKNOWN' && hasRun) fail('a refused command has not run');
  }

  return {
    serve(node, server) {
      const lastOf = new Map<Tab, number>();
      const run = ({ message: { id } }: { message: { id: number } }): void => {
        const command = all.get(id)!;
        const { tab } = command;
        world.log(`${node.name} runs command #${id} of ${tab.name}`);
        if (command.hasRun || id < (lastOf.get(tab) ?? 0))
          world.fail('commands run once and in order', `#${id} ran again or late`, tab.name);
        command.hasRun = true;
        lastOf.set(tab, id);
        checkOutcome(command);
      };
      if (!world.has('slow-loop')) return void server.received$.subscribe(run);
      void (async () => {
        for await (const received of server) {
          run(received);
          if (world.isBusy) await node.host.sleep(node.host.random.scale(1, 1000));
        }
      })();
    },

    open(tab) {
      if (!world.has('commands')) return;
      tab.repeat('commands', world.random.fork('command rate').scale(700, 5000), (random) => {
        for (let left = random.chance(0.03) ? random.scale(5, 300) : 1; left > 0; left--) {
          const message = world.message(random);
          const command: Command = { id: message.id, tab, hasRun: false };
          const settle = (outcome: string): void => {
            Object.assign(command, { outcome, acceptedBy: outcome === 'sent' && tab.node });
            world.log(`${tab.name} command #${command.id}: ${outcome}`);
            world.count(`command ${outcome}`);
            checkOutcome(command);
          };
          all.set(command.id, command);
          tab.client.send(message).then(
            () => settle('sent'),
            ({ code }) => settle(code),
          );
        }
      });
    },

    *unsettled() {
      for (const { id, tab, outcome, acceptedBy, hasRun } of all.values()) {
        const detail = (): string => `command #${id} of ${tab.name}`;
        if (!outcome && tab.host.isAlive) yield ['every request settles', detail(), tab.name];
        if (acceptedBy && acceptedBy.state !== 'crashed' && !hasRun)
          yield ['a command that was sent runs', detail(), `#${id}`, tab.name];
      }
    },
  };
}
