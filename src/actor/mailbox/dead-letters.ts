import { Subject } from 'rxjs';
import { logError, type ActorwireError } from '../../core/errors.js';
import { quote } from '../../core/text.js';
import { SystemMessage, type Mail } from './mailbox.js';

/** A message that was never handled. */
export interface DeadLetter {
  /** The name of the actor that it was sent to. */
  readonly actor: string;
  /** The name of the message. */
  readonly message: string;
  /** The arguments that it was sent with. */
  readonly args: readonly unknown[];
  /** Why: `CLOSED` or `TIMEOUT`. */
  readonly error: ActorwireError;
}

/** The actor that mail was meant for. */
interface Addressee {
  readonly name: string;
}

/** One system's dead letters. While no one listens, it logs the first lost tell of each actor. */
export class DeadLetters {
  readonly letters = new Subject<DeadLetter>();
  readonly #logged = new WeakSet<Addressee>();

  refuse(addressee: Addressee, mail: Mail, error: ActorwireError): void {
    const askerWasTold = mail.fail(error);
    if (mail instanceof SystemMessage) return;
    const { message, args } = mail;
    this.announce(addressee, { actor: addressee.name, message, args, error }, askerWasTold);
  }

  announce(addressee: Addressee, letter: DeadLetter, askerWasTold: boolean): void {
    if (this.letters.observed) {
      this.letters.next(letter);
    } else if (!askerWasTold && !this.#logged.has(addressee)) {
      this.#logged.add(addressee);
      logError(
        `${letter.error.message} ${quote(letter.message)} was lost; deadLetters$ lists all such mail.`,
      );
    }
  }
}
