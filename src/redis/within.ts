/** Waits for `work`, but no longer than `timeout`. */
export async function within(timeout: number, work: Promise<unknown>): Promise<void> {
  let timer;
  await Promise.race([work, new Promise((resolve) => (timer = setTimeout(resolve, timeout)))]);
  clearTimeout(timer);
}
