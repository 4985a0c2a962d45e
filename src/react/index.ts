export { useClient, type UseClientOptions } from './use-client.js';
export { useClientState, useLatest } from './use-values.js';
