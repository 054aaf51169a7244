import type { Duplex } from "node:stream";
import { createWebSocketStream, type WebSocket } from "ws";
import { unsafeCast } from "../../system/json.ts";

// Kubernetes' WebSocket protocol for exec and port-forward: each message begins with a channel.

export const Channel = {
  stdin: 0,
  stdout: 1,
  stderr: 2,
  status: 3,
  resize: 4,
  close: 255,
} as const;

/** Best first. Only v5 can close a channel. */
export const CHANNEL_PROTOCOLS = ["v5.channel.k8s.io", "v4.channel.k8s.io"];

/** The channels of one WebSocket, with back-pressure both ways. */
export class Channels {
  readonly #socket: WebSocket;
  readonly #stream: Duplex;

  constructor(socket: WebSocket) {
    this.#socket = socket;
    this.#stream = createWebSocketStream(socket, {
      readableObjectMode: true,
      readableHighWaterMark: 4,
    });
    // Whoever is reading hears of it.
    this.#stream.on("error", () => socket.terminate());
  }

  async *receive(): AsyncIterable<{ channel: number; data: Buffer }> {
    for await (const message of unsafeCast<AsyncIterable<Buffer | string>>(
      this.#stream.iterator({ destroyOnReturn: false }),
    )) {
      const bytes = Buffer.from(message);
      if (bytes[0] !== undefined) yield { channel: bytes[0], data: bytes.subarray(1) };
    }
  }

  /** What is sent once either side has closed is dropped. That is no failure, and what has come can still be read. */
  send(channel: number, data: Buffer | string): Promise<void> {
    const message = Buffer.concat([Buffer.of(channel), Buffer.from(data)]);
    return new Promise((resolve) => this.#socket.send(message, () => resolve()));
  }

  /** Sends all of `source` on one channel. */
  async forward(source: AsyncIterable<Buffer>, channel: number): Promise<void> {
    for await (const chunk of source) await this.send(channel, chunk);
  }

  end(): void {
    this.#stream.end();
  }
}
