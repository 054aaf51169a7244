import { createHash, randomBytes, timingSafeEqual } from "node:crypto";
import type { Bytes } from "./bytes.ts";

export function sha256(content: string | Uint8Array): string {
  return createHash("sha256").update(content).digest("hex");
}

export function randomHex(bytes: number): string {
  return randomBytes(bytes).toString("hex");
}

/** Compares secrets in a time that does not depend on where they differ. */
export function sameSecret(a: string, b: string): boolean {
  return timingSafeEqual(Buffer.from(sha256(a)), Buffer.from(sha256(b)));
}

/** Passes a stream on, and hands its checksum to `done` at its end. */
export async function* summed(source: Bytes, done: (sha256: string) => void): Bytes {
  const hash = createHash("sha256");
  for await (const chunk of source) {
    hash.update(chunk);
    yield chunk;
  }
  done(hash.digest("hex"));
}
