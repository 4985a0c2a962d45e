/** How long the library waits for a user's database. */
export const DATABASE_TIMEOUT = 5000;
