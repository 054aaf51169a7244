import { expect, test } from "vitest";
import { collect } from "../../../../system/bytes.ts";
import { execOnHost } from "./exec.ts";

test("the output of a command that ends before anyone reads is kept", async () => {
  const request = { argv: ["echo", "early"], stdin: false, tty: false, env: process.env };
  const { exitCode, stdout } = await execOnHost(request, "/", new AbortController().signal);
  await exitCode;
  await new Promise(setImmediate);
  expect(String(await collect(stdout))).toBe("early\n");
});
