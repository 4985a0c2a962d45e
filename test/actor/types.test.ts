import { Actor, defineEvent, defineKey } from 'actorwire';
import type { Addr, MessageName, Recipient, Reply, Service } from 'actorwire';
import { of, type Subject } from 'rxjs';
import { expectTypeOf, test } from 'vitest';
import { testSystem } from './support.js';

const count = defineEvent<number>('count');

class Counter extends Actor<Counter> {
  label = 'not a message';
  add(n: number) {
    return n;
  }
  async save(_to: string, _force?: boolean) {
    return true;
  }
  watch() {
    return of('state');
  }
  async *history() {
    yield 1n;
  }
  again(n: number) {
    this.ctx.self.tell('again', n);
    this.ctx.notify('add', n);
    this.ctx.subscribe(count, 'add');
    // @ts-expect-error the argument is a number
    this.ctx.notifyLater(1, 'add', 'one');
    // @ts-expect-error the payload is no string
    this.ctx.subscribe(count, 'save');
    return this.ctx.criticalSection(async () => n);
  }
  protected helper() {}
}

class Other extends Actor<Other> {
  greet() {}
}

test('messages are the public methods, and replies have their result types', () => {
  const counter = testSystem().system.spawn(() => new Counter());
  expectTypeOf(counter).toEqualTypeOf<Addr<Counter>>();
  expectTypeOf<MessageName<Counter>>().toEqualTypeOf<
    'add' | 'save' | 'watch' | 'history' | 'again'
  >();
  expectTypeOf(counter.ask('add', 1)).toEqualTypeOf<Reply<number>>();
  expectTypeOf(counter.ask('save', 'disk')).toEqualTypeOf<Reply<boolean>>();
  expectTypeOf(counter.ask('watch')).toEqualTypeOf<Reply<string>>();
  expectTypeOf(counter.ask('history')).toEqualTypeOf<Reply<bigint>>();
  expectTypeOf(counter.ask('again', 1)).toEqualTypeOf<Reply<number>>();
  expectTypeOf(counter.service('add')).toEqualTypeOf<Service<number, number>>();
  expectTypeOf(counter.service('watch')).toEqualTypeOf<Service<void, string>>();
  expectTypeOf(counter.recipient('add')).toEqualTypeOf<Recipient<[n: number], number>>();
});

test('subject and mail$ are typed by name', () => {
  const counter = testSystem().system.spawn(() => new Counter());
  expectTypeOf(counter.subject('add')).toEqualTypeOf<Subject<number>>();
  expectTypeOf(counter.subject('watch')).toEqualTypeOf<Subject<void>>();
  counter.mail$.subscribe((mail) => {
    expectTypeOf(mail.message).toEqualTypeOf<MessageName<Counter>>();
    if (mail.message === 'add') expectTypeOf(mail.args).toEqualTypeOf<readonly [n: number]>();
  });
  // @ts-expect-error no such message
  counter.subject('subtract');
});

test("a subclass's address stands for that of its base class", () => {
  class Resettable extends Counter {
    reset() {}
  }
  const addr = testSystem().system.spawn(() => new Resettable());
  const base: Addr<Counter> = addr;
  const narrowed: Addr<Pick<Counter, 'add'>> = addr;
  // @ts-expect-error the base class lacks a message
  base satisfies Addr<Resettable>;
  expectTypeOf(narrowed.ask('add', 1)).toEqualTypeOf<Reply<number>>();
});

test('overloads and type parameters are lost, as the manual says', () => {
  class Lists extends Actor<Lists> {
    first<T>(items: T[]) {
      return items[0] as T;
    }
    parse(text: string): number;
    parse(text: number): string;
    parse(text: unknown) {
      return text;
    }
  }
  const lists = testSystem().system.spawn(() => new Lists());
  expectTypeOf(lists.ask('first', [1])).toEqualTypeOf<Reply<unknown>>();
  // @ts-expect-error only the last overload counts
  lists.ask('parse', 'text');
});

test('a wrong name, argument, result, key or payload does not compile', () => {
  const { system } = testSystem();
  const counter = system.spawn(() => new Counter());
  const key = defineKey<Counter>('counter');
  expectTypeOf(system.lookup(key)).toEqualTypeOf<Addr<Counter> | undefined>();
  expectTypeOf(system.singleton(Counter)).toEqualTypeOf<Addr<Counter>>();
  expectTypeOf(counter).not.toExtend<Addr<Other>>();
  // @ts-expect-error no such message
  counter.ask('subtract', 1);
  // @ts-expect-error hooks are protected
  counter.ask('started');
  // @ts-expect-error the argument is a number
  counter.ask('add', '1');
  // @ts-expect-error the argument is missing
  counter.ask('add');
  // @ts-expect-error the result is a number
  counter.ask('add', 1) satisfies PromiseLike<string>;
  // @ts-expect-error the key is for another class
  system.spawn(() => new Other(), { key });
  // @ts-expect-error the payload is a number
  system.publish(count, 'one');
});
