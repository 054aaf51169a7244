import { expect, test } from "vitest";
import { toDot, toMermaid } from "./notations.ts";

const graphOf = (label) => ({ title: label, vertices: [{ id: "end", label, after: [] }] });

test("a label cannot end its Mermaid string, or hold markup", () => {
  expect(toMermaid([graphOf('a"]\n<b>`x`#1;')])).toBe(
    'flowchart LR\n  n0["a#34;#93; #60;b#62;#96;x#96;#35;1#59;"]',
  );
});

test("a label cannot end its DOT string, or hold an escape", () => {
  expect(toDot([graphOf('a\\"];\\N&lt;')])).toContain(String.raw`n0 [label="a\\\"];\\N&amp;lt;"];`);
});

test("several graphs are groups, whose vertices stay apart", () => {
  expect(toMermaid([graphOf("a"), graphOf("b")]).split(/\n */)).toEqual([
    "flowchart LR",
    'subgraph cluster0["a"]',
    'n0["a"]',
    "end",
    'subgraph cluster1["b"]',
    'n1["b"]',
    "end",
  ]);
});
