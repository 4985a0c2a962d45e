import { spawn } from 'node:child_process';
import { on, once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { createInterface } from 'node:readline';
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

async function runExample(...args: string[]) {
  const bridge = new WebSocketServer({ port: 0, host: '127.0.0.1' });
  await once(bridge, 'listening');
  const url = `ws://127.0.0.1:${(bridge.address() as AddressInfo).port}`;
  const example = fileURLToPath(new URL('../../examples/actor-ros.ts', import.meta.url));
  const child = spawn(process.execPath, ['--import', 'tsx', example, url, ...args]);
  onTestFinished(() => void (child.kill(), bridge.close()));
  return { bridge, child };
}

function fragmentsOf(id: string | number, message: object) {
  const pieces = JSON.stringify(message).match(/.{1,7}/g)!;
  return pieces.map((data, num) => ({ op: 'fragment', id, data, num, total: pieces.length }));
}

const numberOf = (data: number) => ({ op: 'publish', topic: '/numbers', msg: { data } });

test('joins fragments in any order, and outlives those that make no message', async () => {
  const { bridge, child } = await runExample();
  const logged = once(child.stdout, 'data');
  const { send, next } = await accept(bridge);
  await next();
  send({ op: 'fragment', id: 'bad', data: '{', num: 0, total: 1 });
  expect(String(await logged)).toContain('A message in fragments was dropped.');
  const unfinished = fragmentsOf(1, numberOf(9)).slice(1);
  for (const fragment of fragmentsOf(0, numberOf(6)).reverse())
    [fragment, ...unfinished.splice(0, 1)].forEach(send);
  const { id, args } = await next();
  expect(args).toEqual({ a: 6, b: 1 });
  fragmentsOf(id, { op: 'service_response', id, result: true, values: { sum: 7 } }).forEach(send);
  await next();
  expect(await next()).toEqual({ op: 'publish', topic: '/sums', msg: { data: 7 } });
});

test('sends no call that timed out while the bridge was away', async () => {
  const { bridge, child } = await runExample('300');
  const lines = on(createInterface(child.stdout), 'line');
  const first = await accept(bridge);
  await first.next();
  let comeBack = () => {};
  const isBack = new Promise<void>((resolve) => (comeBack = resolve));
  bridge.options.verifyClient = (_: unknown, admit: (yes: boolean) => void) =>
    void isBack.then(() => admit(true));
  // The second number is taken up when the call for the first times out, with the bridge away.
  [1, 2].map(numberOf).forEach(first.send);
  first.socket.close();
  for (let n = 0; n < 2; n++) expect((await lines.next()).value[0]).toContain('Timeout');
  comeBack();
  const { send, next } = await accept(bridge);
  expect(await next()).toMatchObject({ op: 'subscribe' });
  send(numberOf(3));
  expect(await next()).toMatchObject({ op: 'call_service', args: { a: 3 } });
});

test('subscribes, calls a service and publishes, and does so again after a reconnect', async () => {
  const { bridge, child } = await runExample();
  const output = Promise.all([text(child.stdout), text(child.stderr), once(child, 'exit')]);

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
