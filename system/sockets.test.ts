import { expect, test } from "vitest";
import { parseSockets } from "./sockets.ts";

test.each([
  ["0.0.0.0", "00000000", false],
  ["10.0.0.127", "7F00000A", false],
  ["127.0.0.11", "0B00007F", true],
  ["::", "00000000000000000000000000000000", false],
  ["::1", "00000000000000000000000001000000", true],
  ["::ffff:127.0.0.1", "0000000000000000FFFF00000100007F", true],
])("a socket at %s is read from the kernel's table", (_, address, isLoopback) => {
  expect(parseSockets(`   0: ${address}:1F90 00000000:0000 0A 00000000:00000000`)).toEqual([
    { port: 8080, state: "0A", isLoopback },
  ]);
});
