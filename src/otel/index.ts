export { instrument, type InstrumentOptions } from './instrument.js';
export { observeServer, type ObserveServerOptions } from './server-metrics.js';
