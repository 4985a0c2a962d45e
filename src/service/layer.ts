import type { Service } from './service.js';

/** Middleware: a function from the service inside it to the service that callers see. */
export type Layer<Request, Response, InnerRequest = Request, InnerResponse = Response> = (
  inner: Service<InnerRequest, InnerResponse>,
) => Service<Request, Response>;

/** A layer that changes no types, and fits any service within these two bounds. */
export type TransparentLayer<AnyRequest = unknown, AnyResponse = unknown> = <
  Request extends AnyRequest,
  Response extends AnyResponse,
>(
  inner: Service<Request, Response>,
) => Service<Request, Response>;

/** A layer that turns requests of type `From` into `To`, and leaves responses alone. */
export type RequestLayer<From, To> = <Response>(
  inner: Service<To, Response>,
) => Service<From, Response>;

/** A layer that turns responses of type `From` into `To`, and leaves requests alone. */
export type ResponseLayer<From, To> = <Request>(
  inner: Service<Request, From>,
) => Service<Request, To>;

/** A value that a service gave, or the error that it failed with. */
export type CallResult<Response> =
  | { readonly ok: true; readonly value: Response; readonly error?: undefined }
  | { readonly ok: false; readonly error: unknown; readonly value?: undefined };
