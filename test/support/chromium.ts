import { createServer } from 'node:net';
import { chromium } from 'playwright-core';
import { listen } from './listen.js';
import { needTool, onPath } from './tools.js';

/** Undefined if Chromium is missing; use it with `describe.skipIf`. */
export function findChromium(suite: string) {
  const [path] = onPath('chromium', 'chromium-browser', 'google-chrome');
  return needTool(path, suite, 'apt-get install chromium');
}

/** A Chromium that can reach loopback only: all else goes to a proxy that refuses it. */
export async function launchChromium(executablePath: string | undefined) {
  const refuser = createServer((socket) => socket.destroy());
  const port = await listen(refuser);
  const browser = await chromium.launch({
    executablePath,
    args: [
      `--proxy-server=127.0.0.1:${port}`,
      '--disable-background-networking',
      '--disable-component-update',
      '--disable-sync',
      '--disable-quic',
    ],
  });
  browser.on('disconnected', () => refuser.close());
  return browser;
}
