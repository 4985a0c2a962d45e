import { memoryStore } from 'actorwire/entities';
import { loadLimitSuite } from './limits.js';
import { storeSuite } from './suite.js';

storeSuite(() => {
  const store = memoryStore();
  return { connect: () => ({ ...store }) };
}, false);

loadLimitSuite(memoryStore);
