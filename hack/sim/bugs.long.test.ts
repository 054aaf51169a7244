import { expect, test } from "vitest";
import { simulate } from "../../test/support/simulate.ts";
import { BUGS } from "./bugs.ts";

test.each(Object.keys(BUGS))(
  "the planted bug %s is caught, by a seed that replays exactly",
  async (name) => {
    const from = String(BUGS[name].firstSeed ?? 1);
    const { code, stdout } = await simulate("--plant", name, "--from", from, "--seeds", "200");
    expect([code, stdout]).toEqual([1, expect.stringMatching(BUGS[name].shows)]);
    const [, seed] = /Seed (\d+) fails/.exec(stdout);
    expect((await simulate("--plant", name, "--from", seed, "--seeds", "1")).stdout).toBe(stdout);
  },
  300_000,
);
