import * as fc from "fast-check";
import { expect, test } from "vitest";
import { holds, soupOf, succeedsOrRefuses } from "../../test/support/property.ts";
import { matchesLabels } from "../objects/labels.ts";
import {
  matchesFields,
  nameSelector,
  parseFieldSelector,
  parseLabelSelector,
} from "./selectors.ts";
import { ApiError } from "./status.ts";

const key = fc.constantFrom("app", "example.com/tier", "constructor", "in");
const value = fc.constantFrom("a", "b.c", "notin");
const term = fc
  .tuple(key, value, value)
  .chain(([k, v, w]) =>
    fc.constantFrom(
      [k, (has) => has.has(k)],
      [`!${k}`, (has) => !has.has(k)],
      [`${k}=${v}`, (has) => has.get(k) === v],
      [`${k} == ${v}`, (has) => has.get(k) === v],
      [`${k}!=${v}`, (has) => has.get(k) !== v],
      [`${k} in (${v}, ${w})`, (has) => [v, w].includes(has.get(k))],
      [`${k} notin (${v},${w})`, (has) => ![v, w].includes(has.get(k))],
    ),
  );

test("a label selector matches when each of its terms does", () =>
  holds(
    fc.property(
      fc.array(term, { maxLength: 3 }),
      fc.array(fc.tuple(key, value)),
      (terms, labels) => {
        const selector = parseLabelSelector(terms.map(([text]) => text).join());
        expect(matchesLabels(selector, Object.fromEntries(labels))).toBe(
          terms.every(([, matches]) => matches(new Map(labels))),
        );
      },
    ),
  ));

test.each(["a in b", "a in (b", "=b", "a b", "a=b=c"])("%s is refused", (selector) => {
  expect(() => parseLabelSelector(selector)).toThrow(/selector/i);
});

test("a name stays text in a field selector", () =>
  holds(
    fc.property(
      fc.string({ unit: fc.constantFrom("a", ",", "=", "!", "\\"), minLength: 1 }),
      (name) => {
        const selector = parseFieldSelector(nameSelector(name));
        expect(
          [name, `${name}a`].map((each) => matchesFields(selector, { metadata: { name: each } })),
        ).toEqual([true, false]);
      },
    ),
  ));

test("any selector is parsed or refused", () =>
  holds(
    fc.property(
      soupOf(
        "a",
        "a/b",
        ",",
        "(",
        ")",
        " in ",
        " notin ",
        "!",
        "=",
        "!=",
        ">",
        "\\",
        " ",
        "__proto__",
      ),
      (text) => {
        expect(
          succeedsOrRefuses(() => matchesLabels(parseLabelSelector(text), { a: "a" }), ApiError),
        ).toBe(true);
        expect(
          succeedsOrRefuses(() => matchesFields(parseFieldSelector(text), { a: {} }), ApiError),
        ).toBe(true);
      },
    ),
  ));
