/** Steps a xorshift generator: all arithmetic, and no memory to share. */
export function churn(seed, steps) {
  let state = seed;
  for (let step = 0; step < steps; step++) {
    state ^= state << 13;
    state ^= state >>> 17;
    state ^= state << 5;
  }
  return state;
}
