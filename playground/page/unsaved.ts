/** Awaits a request. One that waits for the link lives only in this tab, so the browser asks before leaving. */
export async function unsaved<T>(request: PromiseLike<T>): Promise<T> {
  const warn = (event: Event): void => event.preventDefault();
  addEventListener('beforeunload', warn);
  try {
    return await request;
  } finally {
    removeEventListener('beforeunload', warn);
  }
}
