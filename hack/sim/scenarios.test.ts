// Situations that the simulation reaches once in thousands of seeds, each set up on purpose.

import { expect, test } from "vitest";
import { ConfigMaps } from "../../api/objects/config-map.ts";
import { Deployments } from "../../api/objects/deployment.ts";
import { isDeleting, ownedBy } from "../../api/objects/meta.ts";
import { Nodes } from "../../api/objects/node.ts";
import { Runs } from "../../api/objects/run.ts";
import { Tasks } from "../../api/objects/task.ts";
import { pathOf } from "../../api/wire/messages.ts";
import { runDeployments } from "../../controllers/cluster/deployment/deployments.ts";
import { runGarbageCollector } from "../../controllers/cluster/gc/gc.ts";
import { runNodes } from "../../controllers/cluster/node-lifecycle/nodes.ts";
import { runPipelines } from "../../controllers/cluster/pipeline/pipelines.ts";
import { runRuns } from "../../controllers/cluster/pipeline/runs.ts";
import { systemClock } from "../../system/clock.ts";
import {
  configMap,
  deployment,
  outcomeOf,
  pipeline,
  startServer,
  task,
} from "../../test/support/server.ts";

/** Runs a loop whose watches lose the events that `misses` picks. Returns the log of its answered requests. */
function runMissingEvents(server, loop, misses) {
  const requests = [];
  async function* heard(events) {
    for await (const event of events) if (!misses(event)) yield event;
  }
  server.runLoop(loop, (transport) => ({
    ...transport,
    async json(request) {
      const answer = transport.json(request);
      requests.push({ ...request, outcome: await outcomeOf(answer) });
      return answer;
    },
    events: async (request) => heard(await transport.events(request)),
  }));
  return {
    outcomes: (method, path) =>
      requests
        .filter((request) => request.method === method && request.path === path)
        .map(({ outcome }) => outcome),
  };
}

test("an owner that comes and goes unseen by the collector still takes its dependents", async () => {
  const server = await startServer();
  const { admin } = server;
  const collector = runMissingEvents(
    server,
    runGarbageCollector,
    ({ object }) => object.metadata.name === "owner",
  );
  await expect.poll(() => collector.outcomes("GET", pathOf(ConfigMaps))).toContain("ok");

  const owner = await admin.add(configMap("owner", {}));
  const dependent = await admin.add(configMap("owned", {}, { ownerReferences: [ownedBy(owner)] }));
  await expect
    .poll(() => collector.outcomes("GET", pathOf(ConfigMaps, owner.metadata)))
    .toContain("ok");
  expect(await admin.find(ConfigMaps, dependent.metadata)).toBeDefined();

  await admin.delete(ConfigMaps, owner.metadata);
  await expect.poll(() => admin.find(ConfigMaps, dependent.metadata)).toBeUndefined();
});

test("a node that comes and goes unseen by the node loop still gives up its tasks", async () => {
  const server = await startServer();
  const { admin } = server;
  const loop = runMissingEvents(
    server,
    (context, signal) => runNodes(context, 4000, signal),
    ({ object }) => object.kind === "Node",
  );
  await expect.poll(() => loop.outcomes("GET", pathOf(Nodes))).toContain("ok");

  await server.asNode("brief");
  const { metadata } = await server.addBoundTask(task("t", { command: "true" }), "brief");
  await expect.poll(() => loop.outcomes("GET", pathOf(Nodes, { name: "brief" }))).toContain("ok");

  await admin.delete(Nodes, { name: "brief" });
  await expect
    .poll(async () => (await admin.get(Tasks, metadata)).status)
    .toMatchObject({ phase: "Failed", reason: "NodeDeleted" });
});

test.each(["Foreground", "Background"])(
  "a loop that has not heard that an owner is being deleted in the %s cannot remake its dependents",
  async (propagationPolicy) => {
    const server = await startServer();
    const { admin } = server;
    const loop = runMissingEvents(
      server,
      runDeployments,
      ({ type, object }) =>
        object.kind === "Deployment" && (type === "DELETED" || isDeleting(object)),
    );
    const creations = () => loop.outcomes("POST", pathOf(Tasks, { namespace: "default" }));
    const { metadata } = await admin.add(deployment("web", { image: "busybox" }));
    await expect.poll(creations).toEqual(["ok"]);

    await admin.delete(Deployments, metadata, { propagationPolicy });
    // As the collector would.
    const [replica] = (await admin.list(Tasks)).items;
    await admin.delete(Tasks, replica.metadata);

    await expect.poll(() => creations().length).toBeGreaterThan(1);
    expect(creations()[1]).toMatch(/^Conflict: .*Deployment "web", which has been deleted/);
    expect((await admin.list(Tasks)).items).toEqual([]);
  },
);

test("a Run notices that the first task of a computed matrix has been deleted", async () => {
  const server = await startServer();
  const { admin } = server;
  for (const loop of [runPipelines, runRuns]) server.runLoop(loop);
  const tasks = [{ name: "s", command: "true", matrix: { N: "${{ vars.LIST }}" } }];
  await admin.add(pipeline("p", { variables: { LIST: "[1, 2]" }, tasks }));
  const first = { namespace: "default", name: "p-1.s.0" };
  await expect
    .poll(async () => (await admin.find(Tasks, first))?.metadata.annotations)
    .toHaveProperty(["orchctl.dev/copies"], "2");

  await admin.delete(Tasks, first);
  await expect
    .poll(async () => (await admin.get(Runs, { namespace: "default", name: "p-1" })).status.reason)
    .toBe("TaskDeleted");
});

test("a Run's timeout is acted on though its timer fires a moment early", async () => {
  const server = await startServer();
  const start = Date.now();
  let dates = [start];
  const clock = {
    ...systemClock,
    date: () => (dates.length > 1 ? dates.shift() : dates[0]),
    after: (ms, action) =>
      systemClock.after(ms, () => {
        if (ms === 1000) dates = [start + 999, start + 1000];
        action();
      }),
  };
  server.runLoop(runPipelines);
  server.runLoop((context, signal) => runRuns({ ...context, clock }, signal));
  await server.admin.add(pipeline("p", { timeout: "1s", tasks: [{ name: "s", command: "true" }] }));
  await expect
    .poll(
      async () =>
        (await server.admin.find(Runs, { namespace: "default", name: "p-1" }))?.status.reason,
    )
    .toBe("DeadlineExceeded");
});
