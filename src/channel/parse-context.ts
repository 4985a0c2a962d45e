// How a codec parses a value that comes with no context. The browser build has a lighter way.
export { contextFor } from '../core/validate.js';
