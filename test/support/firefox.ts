import { createServer } from 'node:net';
import puppeteer from 'puppeteer-core';
import { listen } from './listen.js';
import { needTool, onPath } from './tools.js';

/** Undefined if Firefox is missing; use it with `describe.skipIf`. */
export function findFirefox(suite: string) {
  const [path] = onPath('firefox-esr', 'firefox');
  return needTool(path, suite, 'apt-get install firefox-esr');
}

/** A Firefox that can reach loopback only: all else goes to a proxy that refuses it. */
export async function launchFirefox(executablePath: string | undefined) {
  const refuser = createServer((socket) => socket.destroy()).unref();
  const port = await listen(refuser);
  const browser = await puppeteer.launch({
    browser: 'firefox',
    executablePath,
    timeout: 0,
    extraPrefsFirefox: {
      'network.proxy.type': 1,
      'network.proxy.http': '127.0.0.1',
      'network.proxy.http_port': port,
      'network.proxy.ssl': '127.0.0.1',
      'network.proxy.ssl_port': port,
      // Firefox would otherwise go direct once the proxy has refused.
      'network.proxy.failover_direct': false,
      'network.proxy.allow_bypass': false,
      'network.dns.disablePrefetch': true,
      'network.trr.mode': 5,
      // Firefox holds back a WebSocket after a failed one, for longer each time.
      'network.websocket.delay-failed-reconnects': false,
    },
  });
  browser.on('disconnected', () => refuser.close());
  return browser;
}
