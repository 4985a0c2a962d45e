export { defineGame, type Game, type GameEventSchema } from './contract.js';
export { hostGames, type GameHost } from './host.js';
export type { GameOptions, GameRoom, Player } from './rules.js';
export type { GameTarget } from './standard-events.js';
