import type { Bytes } from "../../../system/bytes.ts";
import type { Clock } from "../../../system/clock.ts";
import { interruptible, scoped } from "../../../system/lifetime.ts";
import { ApiError } from "../../wire/status.ts";

/** How long a caller who has shown no credential may take over a body, and how much all such bodies may hold. */
const DEADLINE_MS = 10_000;
const BUDGET_BYTES = 32 * 2 ** 20;

interface Upload {
  chunks: Buffer[];
  size: number;
  scope: AbortController;
}

/** Reads the bodies that have to be read before their sender is known, within one budget for them all. */
export class AnonymousBodies {
  readonly #clock: Clock;
  /** Oldest first. */
  readonly #uploads = new Set<Upload>();
  #held = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  read(body: Bytes, signal: AbortSignal): Promise<Buffer> {
    return scoped(signal, async (scope) => {
      const upload: Upload = { chunks: [], size: 0, scope };
      const cancel = this.#clock.after(DEADLINE_MS, () =>
        scope.abort(new ApiError("Timeout", "the body did not arrive within the limit of 10s")),
      );
      this.#uploads.add(upload);
      try {
        await interruptible(this.#receive(body, upload), scope.signal);
        return Buffer.concat(upload.chunks);
      } finally {
        cancel();
        this.#drop(upload);
      }
    });
  }

  async #receive(body: Bytes, upload: Upload): Promise<void> {
    for await (const chunk of body) {
      if (upload.scope.signal.aborted) return;
      upload.chunks.push(chunk);
      upload.size += chunk.length;
      this.#held += chunk.length;
      // A real sender is quick, so the slowest are the ones to go.
      for (const oldest of this.#uploads) {
        if (this.#held <= BUDGET_BYTES) break;
        oldest.scope.abort(
          new ApiError("TooManyRequests", "too many bodies are arriving at once; try again"),
        );
        this.#drop(oldest);
      }
    }
  }

  #drop(upload: Upload): void {
    if (this.#uploads.delete(upload)) this.#held -= upload.size;
    upload.chunks = [];
  }
}
