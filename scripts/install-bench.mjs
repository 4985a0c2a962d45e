import { join } from 'node:path';
import { ROOT } from './entries.mjs';
import { install } from './install.mjs';

install(join(ROOT, 'bench'));
