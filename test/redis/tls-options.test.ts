import { expect, it } from 'vitest';
import { connectionSettingsOf } from '../../src/redis/options.js';

it('a TLS option that is undefined is left out, so that it replaces no default', () => {
  const tls = { servername: undefined, minVersion: 'TLSv1.3' } as const;
  const settings = connectionSettingsOf({ url: 'rediss://localhost', tls });
  expect(settings.tls).toStrictEqual({ minVersion: 'TLSv1.3' });
});
