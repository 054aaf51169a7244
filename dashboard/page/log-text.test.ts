import { expect, test } from "vitest";
import { bounded, readable } from "./log-text.ts";

test("colours and titles go, and a progress bar shows as it was last", () => {
  expect(readable("\u001b]0;title\u0007\u001b[1;31mred\u001b[0m\r\n10%\r50%\r\nend")).toBe(
    "red\n50%\nend",
  );
});

test("a long log keeps its end, in whole lines", () => {
  const kept = bounded(`${"a line of output\n".repeat(100_000)}last\n`);
  expect(kept.length).toBeLessThanOrEqual(500_000);
  expect([kept.slice(0, 17), kept.slice(-5)]).toEqual(["a line of output\n", "last\n"]);
});
