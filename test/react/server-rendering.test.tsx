import { renderToString } from 'react-dom/server';
import { expect, expectTypeOf, it, vi } from 'vitest';
import { useClient, useClientState, useLatest } from 'actorwire/react';
import { gauges } from './contract.js';

it('opens nothing in server rendering', async () => {
  const createSocket = vi.fn();
  function Gauge() {
    const client = useClient('ws://127.0.0.1', gauges, { createSocket });
    const gauge = useLatest(client, 'a');
    expectTypeOf(gauge).toEqualTypeOf<{ name: string; value: number } | undefined>();
    return `${client} ${useClientState(client)} ${gauge}`;
  }
  expect(renderToString(<Gauge />)).toBe('undefined connecting undefined');
  await new Promise(setImmediate);
  expect(createSocket).not.toHaveBeenCalled();
});
