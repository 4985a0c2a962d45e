// A pool of connections, which other actors find in the registry.
import { once } from 'node:events';
import { createServer, Socket, type AddressInfo } from 'node:net';
import { createInterface } from 'node:readline';
import { Actor, ActorSystem, defineKey } from 'actorwire';

// In place of a database: a server that answers each line with the same in capitals.
const server = createServer((socket) => {
  console.log('connected');
  createInterface(socket).on('line', (line) => socket.write(`${line.toUpperCase()}\n`));
});
await once(server.listen(0, '127.0.0.1'), 'listening');
const { port } = server.address() as AddressInfo;

class Connection extends Actor<Connection> {
  readonly #socket = new Socket();
  readonly #lines = createInterface(this.#socket)[Symbol.asyncIterator]();

  protected override async started() {
    await once(this.#socket.connect(port, '127.0.0.1'), 'connect');
  }

  // A promise holds the mailbox, so the pool gives the next query to another connection.
  async query(text: string) {
    this.#socket.write(`${text}\n`);
    const line = await this.#lines.next();
    if (line.done) throw new Error('The connection was lost.');
    return line.value;
  }

  protected override stopped() {
    this.#socket.destroy();
  }
}

const database = defineKey<Connection>('database');

class Reporter extends Actor<Reporter> {
  async report(topics: string[]) {
    const pool = this.ctx.system.lookup(database);
    if (!pool) throw new Error('The database is not running.');
    const rows = await Promise.all(topics.map((topic) => pool.ask('query', topic)));
    return rows.join(' ');
  }
}

const system = new ActorSystem();
system.spawnPool(3, () => new Connection(), { key: database, supervision: 'restart' });
const reporter = system.spawn(() => new Reporter());

console.log(await reporter.ask('report', ['one', 'queue', 'feeds', 'three', 'sockets']));
await system.shutdown();
server.close();
