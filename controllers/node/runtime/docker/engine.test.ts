import * as fc from "fast-check";
import { expect, test } from "vitest";
import { chunkSizes, holds, inChunks } from "../../../../test/support/property.ts";
import { demultiplex } from "./engine.ts";

async function bytesByChannel(source) {
  const found = [];
  for await (const { channel, data } of demultiplex(source)) {
    for (const byte of data) found.push([channel, byte]);
  }
  return found;
}

test("Docker's frames come apart in the same way however the stream is cut", () =>
  holds(
    fc.asyncProperty(
      fc.array(fc.tuple(fc.constantFrom(1, 2), fc.uint8Array({ maxLength: 20 }))),
      chunkSizes,
      async (frames, sizes) => {
        const stream = Buffer.concat(
          frames.flatMap(([channel, data]) => [
            Buffer.of(channel, 0, 0, 0, 0, 0, 0, data.length),
            data,
          ]),
        );
        expect(await bytesByChannel(inChunks(stream, sizes))).toEqual(
          frames.flatMap(([channel, data]) => Array.from(data, (byte) => [channel, byte])),
        );
      },
    ),
  ));

test("any bytes at all end, and yield no more than came", () =>
  holds(
    fc.asyncProperty(fc.uint8Array({ maxLength: 200 }), chunkSizes, async (bytes, sizes) => {
      const found = await bytesByChannel(inChunks(Buffer.from(bytes), sizes));
      expect(found.length).toBeLessThanOrEqual(Math.max(0, bytes.length - 8));
    }),
  ));
