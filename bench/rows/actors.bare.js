// The least that an ask can be: a lazy Observable that sends once when awaited, a queue, and a
// handler that runs later. It has no errors, deadlines, cancellation, locks, streams or fairness.
import { Observable } from 'rxjs';

const resolved = Promise.resolve();
let first, last;

function post(mail) {
  if (last) {
    last = last.next = mail;
  } else {
    first = last = mail;
    resolved.then(handleAll);
  }
}

function handleAll() {
  for (; first; first = first.next) first.resolve(first.actor[first.message](...first.args));
  last = undefined;
}

class Reply extends Observable {
  constructor(actor, message, args) {
    super();
    this.actor = actor;
    this.message = message;
    this.args = args;
    this.outcome = undefined;
  }

  then(onValue, onError) {
    const { actor, message, args } = this;
    this.outcome ??= new Promise((resolve) =>
      post({ actor, message, args, resolve, next: undefined }),
    );
    return this.outcome.then(onValue, onError);
  }
}

class Counter {
  #total = 0;
  add(n) {
    return (this.#total += n);
  }
}

export const spawn = () => new Counter();
export const ask = (counter, n) => new Reply(counter, 'add', [n]);
