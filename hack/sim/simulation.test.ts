import { expect, test } from "vitest";
import { simulate } from "../../test/support/simulate.ts";

test("25 seeds hold", async () => {
  expect(await simulate("--seeds", "25")).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("25 seeds hold"),
  });
}, 600_000);
