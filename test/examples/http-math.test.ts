import { expect, it } from 'vitest';
import { serveExample } from '../http/serve-example.js';

it('calculates, and names what is wrong with a request', async () => {
  const url = await serveExample('http-math');
  const math = async (path: string) => (await fetch(`${url}/math/${path}`)).json();
  expect(await math('add?a=1&b=2')).toEqual({ result: 3 });
  expect(await math('div?a=1&b=4')).toEqual({ result: 0.25 });
  expect(await math('pow?a=1&b=2')).toMatchObject({ issues: [{ path: ['func'] }] });
  expect(await math('add?a=&b=x')).toMatchObject({ issues: [{ path: ['a'] }, { path: ['b'] }] });
  expect(await math('div?a=1&b=0')).toMatchObject({ code: 'INVALID' });
});
