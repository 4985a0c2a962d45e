import { fileURLToPath } from 'node:url';
import { TARGET_BYTES, pageWith, weigh } from '../../scripts/page-bundle.mjs';

const PAGES = {
  actorwire: pageWith('zod/mini'),
  'actorwire, with the fallback': pageWith('zod/mini', true),
  'actorwire, full zod': pageWith('zod'),
  'socket.io-client': "import { io } from 'socket.io-client'; io().on('status', console.log);",
};

export default {
  name: 'bundle',
  section: 'Browser',
  title:
    'A page that watches a list, with RxJS and a small `zod/mini` contract, minified and gzipped',
  unit: 'kB',
  better: 'lower',
  isExact: true,
  contenders: Object.keys(PAGES),
  targets: [
    { of: 'actorwire', must: TARGET_BYTES / 1000, aim: 21 },
    { of: 'actorwire', to: 'socket.io-client' },
  ],
  async measure({ contender, folder }) {
    return (await weigh(PAGES[contender], fileURLToPath(folder))).gzipped / 1000;
  },
};
