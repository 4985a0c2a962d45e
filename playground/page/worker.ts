import { serveActor } from 'actorwire';
import { Forecaster } from './forecaster.js';

// #region actors
serveActor(() => new Forecaster());
// #endregion
