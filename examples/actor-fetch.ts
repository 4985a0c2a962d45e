// An actor that fetches over HTTP as it starts and in a handler.
// Try: npx tsx examples/actor-fetch.ts <url of a shop with /products and /stock/:id>
import { Actor, ActorSystem } from 'actorwire';
import { defer } from 'rxjs';
import * as z from 'zod';

const Products = z.array(z.object({ id: z.int(), name: z.string() }));

class Catalogue extends Actor<Catalogue> {
  #products: z.infer<typeof Products> = [];

  constructor(private readonly url: string) {
    super();
  }

  // Mail waits for this. If it throws, supervision tries again with a fresh instance.
  protected override async started() {
    this.#products = Products.parse(await this.#get('/products'));
  }

  names() {
    return this.#products.map(({ name }) => name);
  }

  // `defer` lets the request run beside other mail. An async method would hold the mailbox.
  stock(name: string) {
    const product = this.#products.find((product) => product.name === name);
    return defer(async () =>
      product ? z.int().parse(await this.#get(`/stock/${product.id}`)) : 0,
    );
  }

  async #get(path: string): Promise<unknown> {
    const response = await fetch(this.url + path, { signal: this.ctx.signal });
    if (!response.ok) throw new Error(`GET ${path} gave ${response.status}`);
    return response.json();
  }
}

const url = process.argv[2] ?? 'http://127.0.0.1:3000';
const system = new ActorSystem();
system.errors$.subscribe((error) => console.log(error.message));
const catalogue = system.spawn(() => new Catalogue(url), { supervision: 'restart' });

const names = await catalogue.ask('names');
const stocks = await Promise.all(names.map((name) => catalogue.ask('stock', name)));
names.forEach((name, index) => console.log(`${name}: ${stocks[index]}`));
await system.shutdown();
