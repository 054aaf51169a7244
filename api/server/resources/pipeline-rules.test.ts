import { expect, test } from "vitest";
import { outcomeOf, pipeline, startServer, task } from "../../../test/support/server.ts";

const source = { git: "https://git.example.com/shop.git" };
const step = (fields, name = "a") => ({ name, image: "busybox", ...fields });

test.each([
  [{ source: { git: "--upload-pack=id" } }, "source.git: must be a URL"],
  [{ source: { git: "ext::sh -c id" } }, "source.git: must be a URL"],
  [{ source: { git: "ssh://-oProxyCommand=id/x" } }, "source.git: must be a URL"],
  [{ source: { git: "https://me:password@example.com/x" } }, "A password belongs in `secret`"],
  [{ source: { ...source, ref: "--all" } }, "source.ref: must be the name of a branch"],
  [{ source, tasks: [step({}, "source")] }, "is the name of the step that checks the source out"],
  [{ tasks: [step({ if: "varz.A == 'a'" })] }, "tasks[0].if: Unknown variable: varz"],
  [{ tasks: [step({ if: "'a'" })] }, "it must be true or false"],
  [{ tasks: [step({ if: "${{ true }}" })] }, "write the expression without"],
  [{ tasks: [step({ if: "run.result == 'Failed'" })] }, "known only to the steps under finally"],
  [{ tasks: [step({ if: "source.ref == 'a'" })] }, "the pipeline has no source"],
  [{ source, tasks: [step({ if: "source.brnch == 'a'" })] }, "there is no source.brnch"],
  [{ tasks: [step({}), step({ if: "tasks.a.result == 'x'" }, "b")] }, 'does not depend on "a"'],
  [
    { finally: [step({ if: "tasks.a.reslt == 'x'" }, "b")] },
    "finally[0].if: there is no tasks.a.reslt",
  ],
  [{ finally: [step({ dependsOn: ["a"] }, "b")] }, 'comes after "a" anyway'],
  [{ finally: [step({})] }, "finally[0].name"],
  [{ tasks: [step({ image: "${{ tasks.b.outputs.image }}" })] }, 'there is no step "b"'],
  [{ tasks: [step({ image: "${{ secrets.a.b }}" })] }, "must be tasks.STEP.outputs.KEY, vars.NAME"],
  [{ tasks: [step({ matrix: { A: "a" } })] }, "matrix.A: must be a list"],
  [{ workspace: true, tasks: [step({ inputs: [] })] }, "a reused step would leave nothing"],
  [{ tasks: [{ name: "a", build: {} }] }, "has no files to work on"],
  [{ source, tasks: [{ name: "a", build: {}, deploy: {} }] }, "only one of build, deploy and uses"],
  [{ source, tasks: [{ name: "a", deploy: {}, command: "id" }] }, "command: has no meaning"],
  [
    { source, tasks: [{ name: "a", deploy: {}, artifacts: [{ name: "a", path: "/etc" }] }] },
    "artifacts: has no meaning",
  ],
  [
    { source, tasks: [{ name: "a", deploy: {}, readinessProbe: { exec: { command: "id" } } }] },
    "readinessProbe: has no meaning",
  ],
  [
    { webhook: { secret: { name: "a", key: "b" }, if: "evnt == 'push'" } },
    "webhook.if: Unknown variable: evnt",
  ],
])("a pipeline with %j is refused", async (spec, words) => {
  const { admin } = await startServer();
  expect(await outcomeOf(admin.add(pipeline("p", { tasks: [step({})], ...spec })))).toContain(
    words,
  );
});

test("without host access, a checkout may not read the node's own repositories", async () => {
  const { admin } = await startServer();
  await admin.add({ apiVersion: "v1", kind: "Namespace", metadata: { name: "tenant" } });
  const inTenant = { namespace: "tenant" };
  for (const git of ["/srv/git", "file:///srv/git"]) {
    expect(
      await outcomeOf(admin.add(pipeline("p", { source: { git }, tasks: [step({})] }, inTenant))),
    ).toMatch(/^Forbidden/);
    expect(await outcomeOf(admin.add(task("t", { job: { checkout: { git } } }, inTenant)))).toMatch(
      /^Forbidden/,
    );
  }
});

test("only a writer who has the role edit may write a step that acts with it", async () => {
  const server = await startServer();
  const rules = [{ apiGroups: ["orchctl.dev"], resources: ["pipelines"], verbs: ["create"] }];
  await server.admin.add({
    apiVersion: "rbac.authorization.k8s.io/v1",
    kind: "ClusterRole",
    metadata: { name: "author" },
    rules,
  });
  const deploying = pipeline("deploying", { source, tasks: [{ name: "a", deploy: {} }] });
  const [author, editor] = [await server.withRole("author"), await server.withRole("edit")];
  await author.add(pipeline("plain", { tasks: [step({})] }));
  expect(await outcomeOf(author.add(deploying))).toContain("acts with the role edit");
  expect((await editor.add(deploying)).metadata.name).toBe("deploying");
});

test("a step may not hold a lock that its child Run needs", async () => {
  const { admin } = await startServer();
  await admin.add(pipeline("child", { tasks: [step({ lock: "live" })] }));
  const parent = (lock) =>
    pipeline("parent", { tasks: [{ name: "a", lock, uses: { pipeline: "child" } }] });
  expect(await outcomeOf(admin.add(parent("live")))).toContain(
    "lock: is also taken by a step of pipeline child",
  );
  expect((await admin.add(parent("other"))).metadata.name).toBe("parent");
});
