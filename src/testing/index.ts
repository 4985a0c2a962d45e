export { MemoryLink } from './memory-link.js';
export { MockService, type MockCall } from './mock-service.js';
