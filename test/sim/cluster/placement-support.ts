import type { DialPlacement } from './placement-driver.js';

/** A network with no delay. While it `isCut`, its sockets lose all that is sent, and their closes. */
export function instantNetwork() {
  const network = { isCut: false, dial: undefined as unknown as DialPlacement };
  network.dial = (closedAtNode, closedAtServer) => {
    let isOpen = true;
    const carry = (task: () => void) => void (isOpen && !network.isCut && queueMicrotask(task));
    const close = () => {
      carry(closedAtNode);
      carry(closedAtServer);
      isOpen = false;
    };
    return { toServer: carry, toNode: carry, close };
  };
  return network;
}
