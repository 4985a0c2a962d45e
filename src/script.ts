// The global `actorwire` of the <script> build. A bare page has no other way to get the two peers.
export * from './index.js';
export * as rxjs from 'rxjs';
export * as z from 'zod';
