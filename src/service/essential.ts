/* Requests that must be handled however busy a service is, such as the news that a socket has closed. */
import { sharedAcrossBuilds } from '../core/shared.js';

const marked = /* @__PURE__ */ sharedAcrossBuilds('essentialRequests', () => new WeakSet<object>());

/** Marks a request, so that `loadShed` lets it wait for the service instead of failing it. */
export function essential<const Request extends object>(request: Request): Request {
  marked.add(request);
  return request;
}

export function isEssential(request: unknown): boolean {
  return marked.has(request as object);
}

/** Passes the mark of a request on to what a layer has made of it. Only an object can hold it. */
export function keepEssential<Mapped>(request: unknown, mapped: Mapped): Mapped {
  if (isEssential(request) && Object(mapped) === mapped) marked.add(mapped as object);
  return mapped;
}
