import { expect, test } from "vitest";
import { PathPatterns } from "./path-patterns.ts";

test.each([
  ["*.log", ["a.log", "a.log/inside"], ["deep/a.log", "a.logs"]],
  ["**/*.log", ["a.log", "deep/er/a.log"], ["a.txt"]],
  ["/build/", ["build", "build/a"], ["src/build"]],
  ["./a/../b", ["b"], ["a"]],
  ["*/temp?", ["a/temp1"], ["temp1", "a/b/temp1", "a/temp"]],
  ["docs/**", ["docs/a", "docs/a/b"], ["docs", "docsx"]],
  ["[a-c]x\n[^a-c]y", ["bx", "dy"], ["dx", "ay"]],
  ["a\\*b\n(x)+", ["a*b", "(x)+"], ["aab", "x"]],
  ["*.md\n!README*.md\nREADME-old.md", ["a.md", "README-old.md"], ["README.md"]],
  ["*\n!src", ["other", ".git/a"], ["src", "src/a"]],
  ["\uFEFF# a comment\r\n\r\n  spaced  \r\n", ["spaced"], ["# a comment"]],
])("%j", (text, excluded, kept) => {
  const ignore = PathPatterns.ofIgnoreFile(text);
  expect([...excluded, ...kept].filter((path) => ignore.matches(path))).toEqual(excluded);
});

test("an excluded folder is read only if an exception may lie in it", () => {
  const ignore = PathPatterns.ofIgnoreFile("*\n!src/keep\n!lib/**/*.js");
  const folders = ["src", "lib", "lib/deep", "node_modules", "src/other"];
  expect(folders.filter((folder) => ignore.mayExceptWithin(folder))).toEqual([
    "src",
    "lib",
    "lib/deep",
  ]);
});

test("a malformed pattern is refused", () => {
  expect(() => PathPatterns.ofIgnoreFile("a[")).toThrow('the "[" in a[ is never closed');
});
