export { MockService, type MockCall } from './mock-service.js';
