import * as fc from "fast-check";
import { expect, test } from "vitest";
import { holds, soupOf, succeedsOrRefuses } from "../../../../test/support/property.ts";
import { StartError } from "../../runtime/runtime.ts";
import { parseOutputs } from "./outputs.ts";

test("what a step writes is what the next one reads", () =>
  holds(
    fc.property(
      fc.array(
        fc.tuple(fc.constantFrom("a", "b.c", "__proto__"), soupOf("=", "<<", "\n", "a", " ", "\r")),
      ),
      (pairs) => {
        const outputs = pairs.map(([key, value]) => [key, value.replaceAll("\0", "")]);
        const text = outputs.map(([key, value]) =>
          value.includes("\n") ? `${key}<<THE END\n${value}\nTHE END\n` : `${key}=${value}\n`,
        );
        expect(Object.entries(parseOutputs(text.join("")))).toEqual(Array.from(new Map(outputs)));
      },
    ),
  ));

test("any outputs file is read, or fails its own step", () =>
  holds(
    fc.property(soupOf("a", "=", "<<", "END", "\n", "\r\n", "***", "\0", "__proto__"), (text) => {
      expect(succeedsOrRefuses(() => parseOutputs(text), StartError)).toBe(true);
    }),
  ));
