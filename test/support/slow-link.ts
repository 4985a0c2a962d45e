import { WebSocket } from 'ws';
import { passingEvents } from './passing-events.js';

/** A real socket, whose messages the client gets only as fast as the fake clock allows. */
export function slowLink() {
  const waiting: { size: number; deliver: () => void }[] = [];
  let allowance = 0;
  const createSocket = (url: string, protocols: string[]) => {
    const socket = new WebSocket(url, protocols);
    const emit = socket.emit.bind(socket);
    socket.emit = (event: string, ...args: unknown[]) =>
      event === 'message'
        ? !!waiting.push({
            size: (args[0] as ArrayBuffer).byteLength,
            deliver: () => emit(event, ...args),
          })
        : emit(event, ...args);
    return socket;
  };
  // For both transports, only the messages count, and not what frames them.
  createSocket.fetch = passingEvents((event, deliver) =>
    waiting.push({ size: Buffer.byteLength(event.replace(/^data: |\n\n$/g, '')), deliver }),
  );
  const carry = (bytes: number) => {
    allowance += bytes;
    while (waiting[0] && waiting[0].size <= allowance) {
      allowance -= waiting[0].size;
      waiting.shift()!.deliver();
    }
    if (waiting.length === 0) allowance = 0;
    return true;
  };
  return { createSocket, carry };
}
