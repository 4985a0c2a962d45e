export { useClient, useClientState, type UseClientOptions } from './use-client.js';
export { useEvents, useLastEvents } from './use-events.js';
export { useRequest, type RequestResult } from './use-request.js';
export type { DataOptions } from './use-stand-in.js';
export { useLatest, useStateOf, useStates } from './use-states.js';
export type { StreamResult } from './watch.js';
