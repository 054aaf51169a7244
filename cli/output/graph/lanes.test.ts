import { expect, test } from "vitest";
import { folded, ordered } from "../../../api/diagnosis/graph/graph.ts";
import { drawLanes } from "./lanes.ts";

/** `"c:ab"` is c after a and b. */
const verticesOf = (...specs) =>
  specs.map((spec) => {
    const [id, before = ""] = spec.split(":");
    return { id, label: id, after: Array.from(before, (from) => ({ from })) };
  });

test.each([
  ["unrelated steps touch", ["a", "b"], ["●", "●"]],
  ["related ones are joined", ["a", "b:a"], ["●", "│", "●"]],
  ["a fan out shares one lane", ["a", "b:a", "c:a", "d:a"], ["●", "├─●", "├─●", "●"]],
  ["a fan in ends its lanes", ["a", "b", "c", "d:abc"], ["●", "│ ●", "│ │ ●", "●─┴─╯"]],
  ["a crossing is not a join", ["a", "b", "c:a", "d:ab"], ["●", "│ ●", "├─│─●", "●─╯"]],
])("%s", (_, specs, art) => {
  expect(drawLanes(verticesOf(...specs), 8).map((row) => row.art)).toEqual(art);
});

test("a graph that needs too many lanes is not drawn", () => {
  expect(drawLanes(verticesOf("a", "b", "c", "d:abc"), 2)).toBeUndefined();
});

test("a long chain written backwards is put in order", () => {
  const chain = Array.from({ length: 20_000 }, (_, i) => ({
    id: `s${i}`,
    label: "",
    after: i === 0 ? [] : [{ from: `s${i - 1}` }],
  }));
  expect(ordered(chain.toReversed())).toEqual(chain);
});

test("a wide row is folded into one vertex, which shows a failure among them", () => {
  const row = Array.from("bcdefghij");
  const vertices = verticesOf("a", ...row.map((id) => `${id}:a`), `z:${row.join("")}`).map(
    (vertex) => ({ ...vertex, phase: vertex.id === "e" ? "Failed" : "Completed" }),
  );
  expect(folded({ title: "", vertices }).vertices).toMatchObject([
    { id: "a" },
    { label: "b … j", note: "9 steps", phase: "Failed" },
    { id: "z", after: [{ from: "b" }] },
  ]);
});
