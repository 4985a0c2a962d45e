import { memoryStore } from 'actorwire/entities';
import { storeSuite } from './suite.js';

storeSuite(() => {
  const store = memoryStore();
  return { connect: () => ({ ...store }) };
}, false);
