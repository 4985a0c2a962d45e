/** Members of a {@link LinkedList} extend this, so that adding one allocates nothing. */
export class ListNode {
  prevNode: this | undefined = undefined;
  nextNode: this | undefined = undefined;
}

/** A doubly linked list that any member can leave in constant time. A member is in one at a time. */
export class LinkedList<T extends ListNode> {
  first: T | undefined = undefined;
  last: T | undefined = undefined;
  size = 0;

  push(member: T): void {
    member.prevNode = this.last;
    if (this.last) this.last.nextNode = member;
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
    const { prevNode, nextNode } = member;
    if (!prevNode && this.first !== member) return false;
    if (prevNode) prevNode.nextNode = nextNode;
    else this.first = nextNode;
    if (nextNode) nextNode.prevNode = prevNode;
    else this.last = prevNode;
    member.prevNode = member.nextNode = undefined;
    this.size--;
    return true;
  }
}
