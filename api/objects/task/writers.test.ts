import { expect, test } from "vitest";
import { Label } from "../well-known.ts";
import { writerConflict } from "./writers.ts";

const mounting = (source, mount = {}) => ({
  volumes: [{ name: "d", ...source }],
  volumeMounts: [{ name: "d", mountPath: "/d", ...mount }],
});
const data = mounting({ volume: { name: "data" } });
const onHost = (path, mount?) => mounting({ hostPath: { path } }, mount);
const alone = (name, spec, metadata = {}) => ({
  metadata: { name, namespace: "default", uid: `${name}-uid`, ...metadata },
  spec,
});
const replica = (spec, { slot = "0", revision = "a", owner = "1" } = {}) =>
  alone(`db-${slot}-${revision}`, spec, {
    labels: { [Label.deployment]: "db", [Label.slot]: slot, [Label.revision]: revision },
    ownerReferences: [{ uid: owner, controller: true }],
  });

test.each([
  ["a new revision", replica(data, { revision: "b", slot: "1" }), replica(data)],
  ["a replacement in the same slot", replica(data), replica(data)],
  [
    "a Deployment that was deleted and applied again",
    replica(data, { owner: "2", slot: "1" }),
    replica(data),
  ],
  ["a change of kind", replica(data), alone("db", data)],
  [
    "a folder within the other's",
    replica(onHost("/srv/pg/data/")),
    alone("db", onHost("/srv//pg")),
  ],
  [
    "a subPath within the other's",
    replica(onHost("/srv", { subPath: "pg" })),
    alone("db", onHost("/srv/pg")),
  ],
  [
    "a sidecar's mount",
    replica({ volumes: data.volumes, sidecars: [{ volumeMounts: data.volumeMounts }] }),
    alone("db", data),
  ],
])("%s waits for the writer before it", (_, task, other) => {
  expect(writerConflict(task, other, false)).toMatch(/both write/);
});

test.each([
  ["replicas", replica(data, { slot: "1" }), replica(data)],
  ["two workloads", alone("worker", data), replica(data)],
  [
    "a reader",
    replica(onHost("/srv", { readOnly: true }), { revision: "b" }),
    replica(onHost("/srv")),
  ],
  [
    "folders side by side",
    replica(onHost("/srv/a"), { revision: "b" }),
    replica(onHost("/srv/ab")),
  ],
  [
    "a socket",
    replica(onHost("/var/run/docker.sock"), { revision: "b" }),
    replica(onHost("/var/run/docker.sock")),
  ],
])("%s may run together", (_, task, other) => {
  expect(writerConflict(task, other, false)).toBeUndefined();
});

test("any writer waits for one that is stopping, if the storage is really the same", () => {
  const elsewhere = (spec) => alone("old", spec, { namespace: "other" });
  expect(writerConflict(alone("new", data), alone("old", data), true)).toMatch(/volume data/);
  expect(writerConflict(alone("new", onHost("/srv")), elsewhere(onHost("/srv")), true)).toMatch(
    /hostPath \/srv/,
  );
  expect(writerConflict(alone("new", data), elsewhere(data), true)).toBeUndefined();
});
