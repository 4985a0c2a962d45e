import { showActors } from './actors.js';
import { showCode } from './code.js';
import { showCounters } from './counters.js';
import { showDashboard } from './dashboard.js';
import { showFaults } from './faults.js';
import { showHeader } from './header.js';
import { showLab } from './lab.js';
import { openLink } from './link.js';
import { WireLog } from './wire-log.js';

const link = openLink(new WireLog());

showHeader(link);
showDashboard(link);
showFaults(link);
showCounters(link);
showLab();
showActors(link);
await showCode();
