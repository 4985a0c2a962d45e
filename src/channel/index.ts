export { defineChannel, type Channel, type RequestSchemas } from './contract.js';
export type { Sendable } from './sendable.js';
