import { once } from 'node:events';
import { Subscription } from 'rxjs';
import type { Report } from '../core/errors.js';
import { listenForUpgrades, urlOf } from '../transport/http-host.js';
import { refuseUpgrade } from '../transport/ws/upgrade.js';
import { serveChannel } from './channel.js';
import { Gate, NOT_FOUND } from './gate.js';
import { subjectsOf, type InspectorOptions } from './options.js';
import { pageFiles } from './page-files.js';
import { RecentErrors } from './recent-errors.js';

/** A running inspector. It keeps the process alive until it is closed. */
export interface Inspector extends AsyncDisposable {
  /** The address of its page. It holds a secret, which is new at each start. */
  readonly url: string;
  /** Stops serving the page. What it inspects runs on. */
  close(): Promise<void>;
}

/** Serves a page that shows what this node does. It measures nothing while no page is open. */
export async function startInspector(options: InspectorOptions): Promise<Inspector> {
  const subjects = subjectsOf(options);
  const { port = 0, host = '127.0.0.1' } = options;
  const errors = new RecentErrors();
  const from =
    (source: string): Report =>
    (error) =>
      errors.add(source, error);
  const gate = new Gate(await pageFiles(), options.authenticate, from('inspector'));
  const channel = await serveChannel(subjects, errors, gate.access);
  const http = await listenForUpgrades(port, host, from('inspector'), (request, response) => {
    void gate.serve(request, response);
  }).catch(async (error: unknown) => {
    await channel.close();
    throw error;
  });
  http.on('upgrade', (request, socket, head) => {
    if (gate.pathOf(request) === '/live') channel.handleUpgrade(request, socket, head);
    else refuseUpgrade(socket, 404, NOT_FOUND);
  });

  const collecting = new Subscription();
  collecting.add(channel.errors$.subscribe(from('inspector')));
  collecting.add(subjects.server?.errors.copies.subscribe(from('server')));
  collecting.add(subjects.runtime?.errors.copies.subscribe(from('system')));

  let closing: Promise<void> | undefined;
  const stop = async (): Promise<void> => {
    const stopped = once(http.close(), 'close');
    http.closeAllConnections();
    await Promise.all([channel.close(), stopped]);
    collecting.unsubscribe();
  };
  const close = (): Promise<void> => (closing ??= stop());
  const url = `${urlOf(http)?.replace(/^ws/, 'http')}/${gate.secret}/`;
  return { url, close, [Symbol.asyncDispose]: close };
}
