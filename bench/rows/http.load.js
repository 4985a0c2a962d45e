// The callers of the row of requests by plain HTTP. Node's own client would be slower than the servers.
import { once } from 'node:events';
import { connect } from 'node:net';
import { check, crash } from '../lib/check.js';
import { perSecond } from '../lib/timing.js';

/** The body of a response, once all of it has come. */
function bodyOf(response) {
  const start = response.indexOf('\r\n\r\n') + 4;
  if (start < 4) return undefined;
  check('Status', response.slice(9, 12), '200');
  const body = response.slice(start);
  const length = /^content-length: (\d+)/im.exec(response.slice(0, start))?.[1];
  if (length) return body.length < Number(length) ? undefined : body;
  if (!body.endsWith('0\r\n\r\n')) return undefined;
  // The lines of a chunked body are sizes and JSON in turn.
  return body
    .split('\r\n')
    .filter((_, index) => index % 2 === 1)
    .join('');
}

/** One connection that is kept alive, with one request at a time. */
async function openCaller({ host, port, pathname }) {
  const socket = connect({ port, host: '127.0.0.1', noDelay: true }).setEncoding('latin1');
  let response = '';
  let answer;
  socket.on('error', crash).on('data', (text) => {
    const body = bodyOf((response += text));
    if (body === undefined) return;
    response = '';
    answer(JSON.parse(body));
  });
  await once(socket, 'connect');
  const head = `POST ${pathname} HTTP/1.1\r\nHost: ${host}\r\nContent-Type: application/json\r\n`;
  return (input) =>
    new Promise((resolve) => {
      const json = JSON.stringify(input);
      answer = resolve;
      socket.write(`${head}Content-Length: ${json.length}\r\n\r\n${json}`);
    });
}

/** Keeps `inFlight` requests going, and gives the answers per second. */
export async function request({ url, path }, { inFlight, ...timing }) {
  const callers = await Promise.all(
    Array.from({ length: inFlight }, () => openCaller(new URL(url))),
  );
  return perSecond(timing, async () => {
    const end = performance.now() + timing.duration / 4;
    let asked = 0;
    const lane = async (call, b) => {
      do {
        const a = asked++;
        const sum = path.reduce((value, name) => value[name], await call({ a, b }));
        check('Sum', sum, a + b);
      } while (performance.now() < end);
    };
    await Promise.all(callers.map(lane));
    return asked;
  });
}
