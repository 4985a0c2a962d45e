import { check } from '../lib/check.js';
import { perSecond } from '../lib/timing.js';

const [ATTEMPTS, LIMIT, TIMEOUT] = [3, 10, 5000];
const double = async (n) => 2 * n;

async function cockatiel(fn, timeoutOptions) {
  const { bulkhead, handleAll, retry, timeout, TimeoutStrategy, wrap } = await import('cockatiel');
  const policy = wrap(
    // Its count leaves out the first call.
    retry(handleAll, { maxAttempts: ATTEMPTS - 1 }),
    bulkhead(LIMIT, Infinity),
    timeout(TIMEOUT, { strategy: TimeoutStrategy.Aggressive, ...timeoutOptions }),
  );
  return (n) => policy.execute(() => fn(n));
}

const STACKS = {
  async actorwire(fn) {
    const { ServiceBuilder, serviceFn } = await import('actorwire');
    const service = new ServiceBuilder()
      .retry({ attempts: ATTEMPTS })
      .concurrencyLimit(LIMIT)
      .timeout(TIMEOUT)
      .service(serviceFn(fn));
    return (n) => service.call(n);
  },
  cockatiel,
  'cockatiel without abortOnReturn': (fn) => cockatiel(fn, { abortOnReturn: false }),
};

export async function call(contender, timing) {
  const call = await STACKS[contender](double);
  return perSecond(timing, async () => {
    for (let n = 0; n < 1000; n++) check('Answer', await call(n), 2 * n);
    return 1000;
  });
}

/** Makes `batch` calls at once, so that nearly all wait at the concurrency limit. */
export async function backlog(contender, { batch, ...timing }) {
  const call = await STACKS[contender](double);
  return perSecond(timing, async () => {
    const answers = await Promise.all(Array.from({ length: batch }, (_, n) => call(n)));
    answers.forEach((answer, n) => check('Answer', answer, 2 * n));
    return batch;
  });
}
