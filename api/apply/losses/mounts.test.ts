import { expect, test } from "vitest";
import { mountProblem } from "./mounts.ts";

const mounting = (source, mount = {}) => ({
  volumes: [
    {
      name: "v",
      ...(source.startsWith("/") ? { hostPath: { path: source } } : { volume: { name: source } }),
    },
  ],
  volumeMounts: [{ name: "v", mountPath: "/data", ...mount }],
});
const problemOf = (spec, next, isRollback = false) =>
  mountProblem(spec, next, { usedVolumes: new Set(["db", "restored"]), isRollback });

test.each([
  ["a mount that goes", mounting("db"), {}, "no longer have volume/db at /data"],
  ["another path", mounting("db"), mounting("db", { mountPath: "/date" }), "no longer at /data"],
  ["a new Volume", mounting("db"), mounting("bd"), "volume/bd at /data in place of volume/db"],
  ["another subPath", mounting("db"), mounting("db", { subPath: "a" }), "volume/db/a at /data"],
  ["another folder of the node", mounting("/srv/a"), mounting("/srv/b"), "in place of /srv/a"],
])("%s is a loss", (_, spec, next, says) => {
  expect(problemOf(spec, next)).toContain(says);
});

test.each([
  ["the same path, spelt otherwise", mounting("db"), mounting("db", { mountPath: "/data/" })],
  ["a Volume that holds data", mounting("db"), mounting("restored")],
  ["a mount that becomes read-only", mounting("db"), mounting("db", { readOnly: true })],
  ["a read-only mount that goes", mounting("db", { readOnly: true }), {}],
  ["a socket that goes", mounting("/run/a.sock"), {}],
])("%s is none", (_, spec, next) => {
  expect(problemOf(spec, next)).toBeUndefined();
});

test("a rollback may go to a version from before a mount, but not to one that has it elsewhere", () => {
  expect(problemOf(mounting("db"), {}, true)).toBeUndefined();
  expect(problemOf(mounting("db"), mounting("db", { mountPath: "/b" }), true)).toContain("at /b");
});
