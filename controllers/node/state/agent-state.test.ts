import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import Database from "libsql";
import { beforeEach, expect, test } from "vitest";
import { assignmentOf, KEY } from "../../../test/support/assignments.ts";
import { AgentState } from "./agent-state.ts";
import { AssignmentStore } from "./assignment-store.ts";

let dataDir;
beforeEach(() => {
  dataDir = mkdtempSync(join(tmpdir(), "orchctl-state-"));
  return () => rmSync(dataDir, { recursive: true });
});

const inputs = { data: {}, values: { a: "b\0é" }, artifacts: {}, volumes: {}, masks: [] };

/** One life of an agent. */
function withState(use, folder = dataDir) {
  const state = new AgentState(folder);
  try {
    return use(state);
  } finally {
    state.close();
  }
}

function withDatabase(use) {
  const db = new Database(join(dataDir, "agent/state.db"));
  try {
    return use(db);
  } finally {
    db.close();
  }
}

const save = (state, assignment) => state.save(new Map([[KEY, assignment]]));
const load = () => withState((state) => state.load());
const rows = () =>
  Object.fromEntries(
    withDatabase((db) => db.prepare("SELECT name, json FROM facts").all()).map(({ name, json }) => [
      name,
      JSON.parse(json),
    ]),
  );

test("a folder keeps its identity and its facts, and another folder has its own", () => {
  const summary = (state) => [state.identity, state.id, state.get("labels")];
  const first = withState((state) => {
    state.set("labels", ["zone"]);
    return summary(state);
  });
  expect(withState(summary)).toEqual(first);
  const [identity, id, labels] = withState(summary, join(dataDir, "other"));
  expect([identity === first[0], id === first[1], labels]).toEqual([false, false, undefined]);
});

test("a folder that is open is refused to a second agent", () => {
  withState(() => expect(() => new AgentState(dataDir)).toThrow("another orchctl is using"));
});

test("the next life finds what was flushed, and nothing later", () => {
  const assignment = assignmentOf({ command: "true" }, { inputs, backoffCount: 2 });
  withState((state) => {
    const store = new AssignmentStore(state);
    store.set(KEY, assignment);
    store.flush();
    store.update(KEY, () => ({ desiredState: "stop" }));
  });
  expect(load()).toEqual([assignment]);
});

test("an assignment is stored as the three rows that released agents read", () => {
  const assignment = assignmentOf({ command: "true" }, { inputs });
  withState((state) => save(state, assignment));
  expect(rows()).toEqual({
    identity: expect.any(String),
    "assignment/uid.1": {
      key: "uid.1",
      wish: "run",
      attempt: { number: 1, state: "waiting" },
      history: [],
      retriesUsed: 0,
      streak: 0,
      unretired: [],
      kept: [],
      unsent: [],
    },
    "task/uid.1": assignment.task,
    "inputs/uid.1": inputs,
  });
});

test("inputs that change or go are stored so, also by a later life", () => {
  const assignment = assignmentOf({}, { inputs });
  const changed = { ...assignment, inputs: { ...inputs, apiToken: "new" } };
  withState((state) => {
    save(state, assignment);
    save(state, changed);
  });
  expect(load()).toEqual([changed]);
  withState((state) => {
    const [loaded] = state.load();
    save(state, loaded);
    save(state, { ...loaded, inputs: undefined });
  });
  expect(load()).toEqual([assignmentOf()]);
});

test("an assignment that is removed leaves no row, even if an earlier life saved it", () => {
  withState((state) => save(state, assignmentOf({}, { inputs })));
  withState((state) => save(state, undefined));
  expect(Object.keys(rows())).toEqual(["identity"]);
});

test("a save that fails halfway stores nothing, and can be repeated", () => {
  const unwritable = assignmentOf({}, { key: "bad", pullMs: 1n });
  withState((state) => {
    const assignment = assignmentOf();
    const changes = new Map([
      [KEY, assignment],
      ["bad", unwritable],
    ]);
    expect(() => state.save(changes)).toThrow("BigInt");
    expect(state.load()).toEqual([]);
    save(state, assignment);
  });
  expect(load()).toEqual([assignmentOf()]);
});

test.each(["assignment", "task"])("a damaged %s row is named, with the way out", (part) => {
  withState((state) => save(state, assignmentOf()));
  withDatabase((db) => db.exec(`UPDATE facts SET json = '{"cut' WHERE name = '${part}/${KEY}'`));
  expect(load).toThrow(/state\.db has a damaged row.*join again/);
});
