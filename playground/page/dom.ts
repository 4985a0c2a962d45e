// The playground builds its elements as the inspector does.
export * from '../../src/inspector/page/dom.js';
