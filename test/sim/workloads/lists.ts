/* Lists that are broadcast whole, each by one node. */
import { ROOMS, type Target } from '../watch.js';
import type { Workload } from '../workload.js';
import type { World } from '../world.js';
import { ListChecker, ListHistory, textOf } from './list-history.js';

export function lists(world: World): Workload {
  if (!world.has('board', 0.4)) return {};
  const { losses } = world;
  const boards = ROOMS.map((room) => ({
    room,
    history: new ListHistory(),
    mayBeLost: (): boolean => true,
  }));
  const mayGoBack = (id: number, hasReconnected: boolean): boolean =>
    world.isCluster && losses.mayGoBack(id, hasReconnected);

  for (const board of boards) {
    const check: Target['check'] = (watch) => {
      const checker = new ListChecker(world, watch, board.history, mayGoBack);
      return {
        message: (rows) => checker.message(rows),
        latest: (rows) => checker.latest(rows),
        unsettled: () => (board.mayBeLost() ? [] : checker.unsettled()),
      };
    };
    const { room } = board;
    const throttle = world.limit('throttle', 50, 3000, 0.5);
    world.targets.push({ stream: 'board', room, check });
    if (throttle) world.targets.push({ stream: 'board', room, throttle, check });
  }

  return {
    serve(node, server) {
      const own = boards.filter((_, index) => index % world.nodeCount === node.index);
      if (own.length === 0) return;
      node.repeat('boards', world.random.fork('board rate').scale(400, 3000), (random) => {
        const board = random.pick(own);
        const { room, history } = board;
        for (let left = random.chance(0.1) ? random.int(2, 6) : 1; left > 0; left--) {
          const rows = history.edited(world, random);
          if (!node.tryTo(() => server.stream('board', room).broadcast(rows))) return;
          const id = world.stamp();
          history.add(id, rows);
          // A lone node takes its states with it.
          board.mayBeLost = () => (world.isCluster ? losses.mayBeMissing(node, id) : node.hasEnded);
          world.log(`${node.name} > board/${room} ${textOf(rows)}`);
        }
      });
    },
  };
}
