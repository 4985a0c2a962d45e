export { defineChannel, type Channel, type RequestSchemas } from './contract.js';
export type { Decoded, Sendable, SendableFields } from './sendable.js';
