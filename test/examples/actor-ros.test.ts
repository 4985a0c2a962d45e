import { spawn } from 'node:child_process';
import { on, once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { text } from 'node:stream/consumers';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocketServer, type WebSocket } from 'ws';

const type = 'std_msgs/msg/Int64';

/** The bridge's side of the next connection. */
async function accept(bridge: WebSocketServer) {
  const [socket] = (await once(bridge, 'connection')) as [WebSocket];
  const frames = on(socket, 'message');
  return {
    socket,
    send: (frame: object) => socket.send(JSON.stringify(frame)),
    next: async () => JSON.parse(String((await frames.next()).value[0])),
  };
}

test('subscribes, calls a service and publishes, and does so again after a reconnect', async () => {
  const bridge = new WebSocketServer({ port: 0, host: '127.0.0.1' });
  await once(bridge, 'listening');
  const url = `ws://127.0.0.1:${(bridge.address() as AddressInfo).port}`;
  const example = fileURLToPath(new URL('../../examples/actor-ros.ts', import.meta.url));
  const child = spawn(process.execPath, ['--import', 'tsx', example, url]);
  const output = Promise.all([text(child.stdout), text(child.stderr), once(child, 'exit')]);
  onTestFinished(() => void (child.kill(), bridge.close()));

  for (const number of [1, 41]) {
    const { socket, send, next } = await accept(bridge);
    expect(await next()).toEqual({ op: 'subscribe', topic: '/numbers', type });
    for (const result of [false, true]) {
      send({ op: 'publish', topic: '/numbers', msg: { data: number } });
      const { id, ...call } = await next();
      const service = '/add_two_ints';
      expect(call).toEqual({ op: 'call_service', service, args: { a: number, b: 1 } });
      const response = { op: 'service_response', service, id, result };
      send({ ...response, id: 'another call', result: true, values: { sum: -1 } });
      send({ ...response, values: result ? { sum: number + 1 } : 'busy' });
    }
    expect(await next()).toEqual({ op: 'advertise', topic: '/sums', type });
    expect(await next()).toEqual({ op: 'publish', topic: '/sums', msg: { data: number + 1 } });
    if (number === 1) {
      socket.terminate();
    } else {
      child.kill('SIGINT');
      expect(await next()).toEqual({ op: 'unsubscribe', topic: '/numbers' });
    }
  }
  const failures = 'ActorwireError: /add_two_ints failed: "busy"\n'.repeat(2);
  expect(await output).toEqual([failures, '', [0, null]]);
});
