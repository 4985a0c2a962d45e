// A page has one client, so it is better served by the smaller bundle than by the saved microsecond.
export { Codec as QuickCodec } from './codec.js';
