import { AsyncLocalStorage } from 'node:async_hooks';
import { Subject } from 'rxjs';
import { it } from 'vitest';
import { httpServer } from '../transport/support.js';
import { dial, serve, until } from './support.js';

const user = new AsyncLocalStorage<string>();

it("a handler and onError run in their upgrade's context, whoever wakes them", async () => {
  const { http, url } = await httpServer();
  const seen: string[] = [];
  const news = new Subject<string>();
  const { server } = await serve(
    ({ request }) =>
      (event) => {
        seen.push(`${request.url} ${event.type} in ${user.getStore()}`);
        if (request.url === '/ada' && event.type === 'started') return news;
        if (request.url === '/bob' && event.type === 'text') news.error(new Error('Over.'));
      },
    {
      // Ada's next event waits until her one stream ends, which Bob's handler brings about.
      capacity: 1,
      onError: () => (seen.push(`onError in ${user.getStore()}`), 'resume'),
    },
  );
  http.on('upgrade', (request, socket, head) =>
    user.run(request.url!, () => server.handleUpgrade(request, socket, head)),
  );
  (await dial(`${url}/ada`)).ws.send('waits');
  (await dial(`${url}/bob`)).ws.send('wakes');

  await until(
    () => seen,
    [
      '/ada started in /ada',
      '/bob started in /bob',
      '/bob text in /bob',
      'onError in /ada',
      '/ada text in /ada',
    ],
  );
});

it('a store that one factory enters stays with its connection', async () => {
  const { url } = await serve(({ request }) => {
    if (request.url === '/ada') user.enterWith('ada');
    return (event) => (event.type === 'text' ? String(user.getStore()) : undefined);
  });
  const [ada, bob] = [await dial(`${url}/ada`), await dial(`${url}/bob`)];
  for (const { ws } of [ada, bob]) ws.send('who');
  await until(() => [ada.got, bob.got], [['ada'], ['undefined']]);
});
