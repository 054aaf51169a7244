import type { Socket } from "node:net";

const DEADLINE_MS = 30_000;
/** Above what the agents of a large cluster open together when a server comes back. */
const MOST = 2000;

/** Closes connections on which no credential has been shown: after a time, or oldest first when there are too many. */
export class AnonymousConnections {
  /** By the peer's address and port, which a TLS socket shares with the one under it. Oldest first. */
  readonly #open = new Map<string, { socket: Socket; timer: NodeJS.Timeout }>();

  add(socket: Socket): void {
    const peer = peerOf(socket);
    this.#open.set(peer, {
      socket,
      timer: setTimeout(() => socket.destroy(), DEADLINE_MS).unref(),
    });
    socket.once("close", () => this.#open.get(peer)?.socket === socket && this.#forget(peer));
    const [oldest] = this.#open.size > MOST ? this.#open : [];
    if (oldest === undefined) return;
    this.#forget(oldest[0]);
    oldest[1].socket.destroy();
  }

  has(socket: Socket): boolean {
    return this.#open.size > 0 && this.#open.has(peerOf(socket));
  }

  trust(socket: Socket): void {
    if (this.#open.size > 0) this.#forget(peerOf(socket));
  }

  #forget(peer: string): void {
    clearTimeout(this.#open.get(peer)?.timer);
    this.#open.delete(peer);
  }
}

function peerOf({ remoteAddress, remotePort, localAddress }: Socket): string {
  return `${remoteAddress} ${remotePort} ${localAddress}`;
}
