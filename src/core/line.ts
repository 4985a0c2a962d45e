/** Extended by whatever stands in a {@link Line}, so that joining one allocates nothing. */
export class InLine {
  ahead: this | undefined = undefined;
  behind: this | undefined = undefined;
}

/** A waiting line that any member can leave in constant time. A member stands in one at a time. */
export class Line<T extends InLine> {
  first: T | undefined = undefined;
  last: T | undefined = undefined;
  size = 0;

  push(member: T): void {
    member.ahead = this.last;
    if (this.last) this.last.behind = member;
    else this.first = member;
    this.last = member;
    this.size++;
  }

  shift(): T | undefined {
    const member = this.first;
    if (member) this.remove(member);
    return member;
  }

  /** Returns false if the member has left already. */
  remove(member: T): boolean {
    const { ahead, behind } = member;
    if (!ahead && this.first !== member) return false;
    if (ahead) ahead.behind = behind;
    else this.first = behind;
    if (behind) behind.ahead = ahead;
    else this.last = ahead;
    member.ahead = member.behind = undefined;
    this.size--;
    return true;
  }
}
