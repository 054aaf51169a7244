import type { Piece, Bytes } from "../../system/bytes.ts";
import pLimit from "p-limit";
import { summed } from "../../system/digest.ts";
import { CONTENT } from "../objects/image.ts";
import { pathOf } from "../wire/messages.ts";
import { Client } from "./client.ts";

const UPLOADS_AT_ONCE = 4;
const ASKED_AT_ONCE = 5000;

/** A namespace's layers and uploaded files. */
export class Content {
  readonly #client: Client;
  readonly #namespace: string | undefined;
  readonly #signal: AbortSignal | undefined;

  constructor(client: Client, namespace: string | undefined, signal?: AbortSignal) {
    this.#client = client;
    this.#namespace = namespace;
    this.#signal = signal;
  }

  /** The pieces one after another, each checked against its digest. */
  async *read(digests: readonly string[]): Bytes {
    for (const digest of digests) {
      const source = await this.#client.transport.bytes({ method: "GET", ...this.#at(digest) });
      yield* summed(source, (found) => {
        if (`sha256:${found}` !== digest) {
          throw new Error(`the server's copy of ${digest} is damaged`);
        }
      });
    }
  }

  async missing(digests: readonly string[]): Promise<Set<string>> {
    const missing = new Set<string>();
    for (let at = 0; at < digests.length; at += ASKED_AT_ONCE) {
      const body = { digests: digests.slice(at, at + ASKED_AT_ONCE) };
      const answer = await this.#client.request<{ missing: string[] }>({
        method: "POST",
        ...this.#at(),
        body,
      });
      for (const digest of answer.missing) missing.add(digest);
    }
    return missing;
  }

  /** Sends the pieces that the namespace lacks, and returns those. */
  async upload(pieces: readonly Piece[]): Promise<Piece[]> {
    const missing = await this.missing(pieces.map(({ digest }) => digest));
    const sent = pieces.filter(({ digest }) => missing.delete(digest));
    const limit = pLimit(UPLOADS_AT_ONCE);
    await limit
      .map(sent, (piece) =>
        this.#client.request({
          method: "PUT",
          ...this.#at(piece.digest),
          upload: () => piece.open(),
        }),
      )
      .finally(() => limit.clearQueue());
    return sent;
  }

  #at(name?: string): { path: string; signal: AbortSignal | undefined } {
    return { path: pathOf(CONTENT, { namespace: this.#namespace, name }), signal: this.#signal };
  }
}
