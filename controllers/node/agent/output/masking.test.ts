import * as fc from "fast-check";
import { expect, test } from "vitest";
import { collect } from "../../../../system/bytes.ts";
import { holds } from "../../../../test/support/property.ts";
import { masked, maskText } from "./masking.ts";

test("a secret is masked however the output is cut into chunks", () =>
  holds(
    fc.asyncProperty(
      fc.array(fc.constantFrom("hunter2", "hunt", "er2", "h", "\n", "é")),
      fc.integer({ min: 1, max: 9 }),
      async (words, size) => {
        const whole = Buffer.from(words.join(""));
        async function* chunks() {
          for (let at = 0; at < whole.length; at += size) yield whole.subarray(at, at + size);
        }
        const text = (await collect(masked(chunks(), [btoa("hunter2")]))).toString();
        expect(text).not.toContain("hunter2");
        expect(text).toBe(maskText(words.join(""), [btoa("hunter2")]));
      },
    ),
  ));
