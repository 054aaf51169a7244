import { once } from "node:events";
import { connect, createServer } from "node:net";
import * as fc from "fast-check";
import { expect, test } from "vitest";
import { bytesOf, collect } from "../../system/bytes.ts";
import { listen } from "../../system/listen.ts";
import { duplexPair } from "../../system/streams.ts";
import { holds } from "../../test/support/property.ts";
import { answerCalls, Caller, sending } from "./tunnel.ts";

test("a side that is in the middle of writing survives the other's hanging up", async () => {
  const chatter = async (stream) => {
    for (; !stream.destroyed; await new Promise(setImmediate)) stream.write("x");
  };
  const answered = [];
  const server = createServer(
    (socket) =>
      void answered.push(answerCalls(socket, async () => chatter, new AbortController().signal)),
  );
  const port = await listen(server, { host: "127.0.0.1", port: 0 }, "");
  for (let round = 0; round < 20; round++) {
    const socket = connect(port, "127.0.0.1");
    const caller = new Caller(socket);
    await once(await caller.open({}), "data");
    socket.unpipe().end().resume();
    await caller.closed;
  }
  expect(await Promise.all(answered)).toHaveLength(20);
  server.close();
});

test("whatever bytes arrive, each side of a tunnel only closes", async () => {
  const greeting = Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");
  const settings = Buffer.of(0, 0, 0, 4, 0, 0, 0, 0, 0);
  const frame = fc
    .tuple(fc.nat(9), fc.constantFrom(0, 1, 4, 5, 255), fc.nat(3), fc.uint8Array({ maxLength: 20 }))
    .map(([type, flags, stream, payload]) =>
      Buffer.of(0, 0, payload.length, type, flags, 0, 0, 0, stream, ...payload),
    );
  await holds(
    fc.asyncProperty(
      fc.array(fc.oneof(frame, fc.uint8Array()), { maxLength: 6 }),
      async (parts) => {
        const [[answering, toAnswerer], [calling, toCaller]] = [duplexPair(), duplexPair()];
        const answered = answerCalls(
          answering,
          async () => sending(bytesOf("x")),
          new AbortController().signal,
        );
        const caller = new Caller(calling);
        const opened = caller
          .open({})
          .then(collect)
          .catch((error) => error);
        toAnswerer.resume().end(Buffer.concat([greeting, settings, ...parts]));
        toCaller.resume().end(Buffer.concat([settings, ...parts]));
        await Promise.all([answered, caller.closed]);
        expect(await opened).toBeDefined();
      },
    ),
  );
});
