import { showHeader } from '../../src/inspector/page/header.js';
import { showActors } from './actors.js';
import { showBytes } from './bytes.js';
import { showCode } from './code.js';
import { showCounters } from './counters.js';
import { showDashboard } from './dashboard.js';
import { showDesk } from './desk.js';
import { showFaults } from './faults.js';
import { showLab } from './lab.js';
import { openLink } from './link.js';
import { showSections } from './sections.js';
import { showWireLog } from './wire-log.js';

const link = openLink();

showHeader(link.client.state$);
showSections();
showDashboard(link);
showFaults(link);
showCounters(link);
showBytes(link);
showWireLog(link);
showDesk(link);
showLab();
showActors(link);
await showCode();
