// A chat with rooms, to which code outside any actor can post too.
import { Actor, ActorSystem, defineEvent, type Recipient } from 'actorwire';

interface Post {
  room: string;
  from: string;
  text: string;
}

const posted = defineEvent<Post>('posted');

class Rooms extends Actor<Rooms> {
  readonly #rooms = new Map<string, Map<string, Recipient<[Post]>>>();

  protected override started() {
    this.ctx.subscribe(posted, 'deliver');
  }

  // A recipient can be any actor that takes a post: a user, a bot or a log.
  join(room: string, name: string, member: Recipient<[Post]>) {
    const members = this.#rooms.get(room) ?? new Map<string, Recipient<[Post]>>();
    this.#rooms.set(room, members.set(name, member));
  }

  leave(room: string, name: string) {
    this.#rooms.get(room)?.delete(name);
    if (this.#rooms.get(room)?.size === 0) this.#rooms.delete(room);
  }

  deliver(post: Post) {
    for (const [name, member] of this.#rooms.get(post.room) ?? []) {
      if (name !== post.from) member.tell(post);
    }
  }
}

class User extends Actor<User> {
  constructor(
    private readonly name: string,
    private readonly room: string,
  ) {
    super();
  }

  protected override async started() {
    const me = this.ctx.self.recipient('hear');
    await this.ctx.system.singleton(Rooms).ask('join', this.room, this.name, me);
  }

  say(text: string) {
    return this.ctx.system.publishAndWait(posted, { room: this.room, from: this.name, text });
  }

  leave() {
    this.ctx.system.singleton(Rooms).tell('leave', this.room, this.name);
  }

  hear({ from, text }: Post) {
    console.log(`${this.name} hears ${from}: ${text}`);
  }
}

const system = new ActorSystem();
const ada = system.spawn(() => new User('Ada', 'engines'));
const bob = system.spawn(() => new User('Bob', 'engines'));
system.spawn(() => new User('Cy', 'gardens'));

await ada.ask('say', 'Hello!');
await bob.ask('leave');
system.publish(posted, { room: 'engines', from: 'the host', text: 'We close at six.' });
await system.shutdown();
