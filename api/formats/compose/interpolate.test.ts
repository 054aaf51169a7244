import { describe, expect, test } from "vitest";
import { parseEnvFile } from "./env-file.ts";
import { Interpolator } from "./interpolate.ts";
import { splitWords } from "./words.ts";

const VARIABLES = new Map(Object.entries({ SET: "yes", EMPTY: "", TRICKY: "${SET}" }));
const lookUp = (name) => VARIABLES.get(name);

function expand(text, warnings = []) {
  return new Interpolator().expand(text, lookUp, {
    warn: (message) => warnings.push(message),
    refusal: (message) => new Error(message),
  });
}

describe("interpolation", () => {
  test.each([
    ["$SET-${SET}x", "yes-yesx"],
    ["$$SET $${SET} $$$SET", "$SET ${SET} $yes"],
    ["${SET:-d}|${EMPTY:-d}|${UNSET:-d}", "yes|d|d"],
    ["${SET-d}|${EMPTY-d}|${UNSET-d}", "yes||d"],
    ["${SET:+r}|${EMPTY:+r}|${UNSET:+r}", "r||"],
    ["${SET+r}|${EMPTY+r}|${UNSET+r}", "r|r|"],
    ["${SET:?e}|${EMPTY?e}", "yes|"],
    ["${UNSET:-${EMPTY:-$SET}}!", "yes!"],
    ["${SET:-${UNSET:?not needed}$UNSET}", "yes"],
    ['${UNSET:-{"a": {}}}}', '{"a": {}}}'],
    ["$2a$14 costs 5$ $(date)", "$2a$14 costs 5$ $(date)"],
    ["$TRICKY", "${SET}"],
  ])("%s gives %s", (text, wanted) => {
    const warnings = [];
    expect(expand(text, warnings)).toBe(wanted);
    expect(warnings).toEqual([]);
  });

  test("an unset variable is empty, with a warning", () => {
    const warnings = [];
    expect(expand("a${UNSET}b", warnings)).toBe("ab");
    expect(warnings).toEqual(["the variable UNSET is not set, so it is empty"]);
  });

  test.each([
    ["${EMPTY:?give it}", "the variable EMPTY is required: give it"],
    ["${UNSET?}", "the variable UNSET is required"],
    ["${SET:-a", "never closed"],
    ["${}", "starts no variable"],
    ["${SET/a/b}", "starts no variable"],
    ["${A:-".repeat(5000), "nests deeper"],
  ])("is refused: %#", (text, message) => {
    expect(() => expand(text)).toThrow(message);
  });
});

describe("an env file", () => {
  const read = (text, raw = false) =>
    Object.fromEntries(
      parseEnvFile(".env", text, { interpolator: new Interpolator(), lookUp, warnings: [], raw }),
    );

  test.each([
    ["A=plain text  ", "plain text"],
    ["export A = spaced", "spaced"],
    ["A: colon", "colon"],
    ["# note\n\nA=x # note", "x"],
    ["A=x#y", "x#y"],
    ['A="x # y" # note', "x # y"],
    ["A='$SET \\t it\\'s'", "$SET \\t it's"],
    ['A="$SET \\$SET\\t\\"q\\""', 'yes $SET\t"q"'],
    ['A="one\ntwo"', "one\ntwo"],
    ["B=b\nA=${B}${SET}", "byes"],
    ["A=", ""],
  ])("reads %j", (text, wanted) => {
    expect(read(text).A).toBe(wanted);
  });

  test("takes a bare name from outside, and a raw value as it is", () => {
    expect(read("SET\nUNSET")).toEqual({ SET: "yes" });
    expect(read('A="$SET" # x', true)).toEqual({ A: '"$SET" # x' });
  });

  test.each([
    ["A=1\nnot a pair", /\.env:2: .*NAME=VALUE/],
    ['\nA="open\nB=2', /\.env:2: A: .*never closed/],
    [`A=x${"\nA=$A$A".repeat(60)}`, /\.env:\d+: .*limit of 32 MiB/],
  ])("is refused at its line: %#", (text, message) => {
    expect(() => read(text)).toThrow(message);
  });
});

test.each([
  [`sh -c 'echo "$A"; ls'`, ["sh", "-c", 'echo "$A"; ls']],
  [`a\\ b "" "c\\"d\\n"e`, ["a b", "", 'c"d\\ne']],
  ["one \\\n  two\n", ["one", "two"]],
  ["it's", undefined],
])("the command %j is split as a shell would", (command, words) => {
  expect(splitWords(command)).toEqual(words);
});
