import { expect, test } from "vitest";
import { ownedBy } from "../../api/objects/meta.ts";
import { Label } from "../../api/objects/well-known.ts";
import { RunInvariants } from "./run-invariants.ts";

const DECIDED = { phase: "Running", result: "Completed" };
const COMPLETED = { phase: "Completed" };

function runWith(status) {
  return {
    apiVersion: "orchctl.dev/v1",
    kind: "Run",
    metadata: { name: "p-1", uid: "run", generation: 1 },
    spec: {
      snapshot: {
        variables: { SHARDS: "[1, 2]" },
        tasks: [{ name: "test", matrix: { shard: "${{ vars.SHARDS }}" } }],
        finally: [{ name: "last" }],
      },
    },
    status: { ...status, observedGeneration: 1 },
  };
}

function taskOf(step, phase = "Completed") {
  return {
    metadata: { labels: { [Label.step]: step }, ownerReferences: [ownedBy(runWith({}))] },
    status: { phase },
  };
}

test.each([DECIDED, COMPLETED])("a Run that lacks a copy of a step is caught at %o", (status) => {
  const invariants = new RunInvariants({ all: () => [taskOf("test")] });
  expect(invariants.committed(runWith(status))).toEqual(["p-1 completed without all of test"]);
});

test("a copy may be deleted once the Run's result is on record", () => {
  const tasks = [taskOf("last"), taskOf("test"), taskOf("test")];
  const invariants = new RunInvariants({ all: () => tasks });
  expect(invariants.committed(runWith(DECIDED))).toEqual([]);
  tasks.pop();
  expect(invariants.committed(runWith(COMPLETED))).toEqual([]);
});

test("a finally step has to have ended only when the Run has", () => {
  const tasks = [taskOf("last", "Running"), taskOf("test"), taskOf("test")];
  const invariants = new RunInvariants({ all: () => tasks });
  expect(invariants.committed(runWith(DECIDED))).toEqual([]);
  expect(invariants.committed(runWith(COMPLETED))).toEqual(["p-1 completed without all of last"]);
});
