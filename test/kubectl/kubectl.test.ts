import { readFileSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import {
  Cluster,
  configMap,
  deployment,
  IDLE,
  pipeline,
  secret,
  service,
  task,
  useLab,
} from "../support/lab.ts";

const lab = useLab();
let cluster;
beforeAll(async () => void (cluster = await Cluster.start(lab.local)));

const spawn = (args, object?) =>
  lab.local.start(["kubectl", "--kubeconfig", cluster.kubeconfig, ...args], {
    input: typeof object === "string" ? object : JSON.stringify(object),
  });
const kubectl = async (...args) => (await spawn(args).output()).trimEnd();
const apply = (object) => spawn(["apply", "-f", "-"], object).done;
const quietly = (stdout) => ({ code: 0, stdout: `${stdout}\n`, stderr: "" });
const greeting = (spec) => ({
  apiVersion: "example.com/v1",
  kind: "Greeting",
  metadata: { name: "g" },
  spec,
});

test("applies our kinds, with validation, and follows them", async () => {
  const watch = spawn(["get", "tasks", "-w"]);
  expect(await apply(task("t", { command: "echo one", retries: 1 }))).toEqual(
    quietly("task.orchctl.dev/t created"),
  );
  await kubectl("wait", "task/t", "--for=jsonpath={.status.phase}=Completed");
  await watch.printed(/t +Completed/);

  const changed = task("t", { command: ["echo", "two"], env: [{ name: "A", value: "b" }] });
  expect(await spawn(["diff", "-f", "-"], changed).done).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("-  retries: 1"),
  });
  expect(await apply(changed)).toEqual(quietly("task.orchctl.dev/t configured"));
  expect((await cluster.task("t", "Completed")).spec).toEqual({
    command: ["echo", "two"],
    env: { A: "b" },
  });
  expect((await apply(task("t", { comand: "x" }))).stderr).toContain('unknown field "spec.comand"');

  expect(await kubectl("describe", "task", "t")).toMatch(/Phase: +Completed/);
  expect(await kubectl("explain", "task.spec.backoff")).toContain("resetAfter");
  expect(await kubectl("api-resources")).toMatch(/pipelines +pl +orchctl.dev\/v1 +true +Pipeline/);
  await kubectl("label", "task", "t", "a=b");
  await kubectl(
    "patch",
    "task",
    "t",
    "--type",
    "json",
    "-p",
    '[{"op":"add","path":"/metadata/labels/c","value":"d"}]',
  );
  expect(await kubectl("get", "tasks", "-l", "a=b,c in (d)", "-o", "name")).toBe(
    "task.orchctl.dev/t",
  );
  await kubectl("delete", "task", "t");
  expect(await cluster.tasks()).toEqual([]);
});

test("takes turns with orchctl on Kubernetes' own kinds", async () => {
  const ports = (...numbers) =>
    service("s", { type: "NodePort", ports: numbers.map((port) => ({ name: `p${port}`, port })) });
  await cluster.apply([
    configMap("c", { a: "1", b: "2" }),
    secret("k", { a: "1", b: "2" }),
    ports(80, 81),
  ]);
  const before = (await cluster.json("get", "service/s")).spec;
  for (const object of [
    configMap("c", { a: "1", c: "3" }),
    secret("k", { a: "1", c: "3" }),
    ports(82, 80),
  ]) {
    expect(await apply(object)).toMatchObject({ code: 0, stderr: "" });
  }
  const [map, keys, after] = (await cluster.json("get", "cm/c", "secret/k", "service/s")).items;
  expect([map.data, Object.keys(keys.data)]).toEqual([{ a: "1", c: "3" }, ["a", "c"]]);
  expect(after.spec).toMatchObject({
    clusterIP: before.clusterIP,
    ports: [{ port: 82 }, before.ports[0]],
  });

  await cluster.apply([configMap("c", { a: "1" }), secret("k", { a: "1" })]);
  expect(
    (await cluster.json("get", "cm/c", "secret/k")).items.map(({ data }) => Object.keys(data)),
  ).toEqual([["a"], ["a"]]);
  for (const target of ["cm/c", "secret/k", "service/s", "node/local", "namespace/default"]) {
    expect(await kubectl("describe", target)).toMatch(/^Name:/);
  }
  expect((await spawn(["create", "configmap", "x"]).done).stderr).toContain("orchctl create");
  expect(
    (await spawn(["apply", "--server-side", "-f", "-"], configMap("c", {})).done).stderr,
  ).toMatch(/server-side apply/i);
});

test("scales and waits for a Deployment", async () => {
  await apply(deployment("d", { command: IDLE }));
  await kubectl("scale", "deployment/d", "--replicas", "2");
  await kubectl("wait", "deployment/d", "--for=jsonpath={.status.readyReplicas}=2");
  await kubectl("wait", "deployment/d", "--for=condition=Available");
  expect(await kubectl("get", "deploy")).toMatch(/d +2\/2 +2 +Ready/);
  await kubectl("delete", "deployment/d", "--cascade=foreground");
  expect(await cluster.tasks()).toEqual([]);
});

test("installs and uses a custom kind", async () => {
  expect(
    (await apply(readFileSync(`${import.meta.dirname}/../../manifests/greeting/crd.yaml`, "utf8")))
      .code,
  ).toBe(0);
  await kubectl("wait", "crd/greetings.example.com", "--for=condition=Established");
  expect(await apply(greeting({ names: ["world"] }))).toEqual(
    quietly("greeting.example.com/g created"),
  );
  expect((await apply(greeting({ names: [1] }))).stderr).toContain("spec.names[0]");
  expect((await spawn(["diff", "-f", "-"], greeting({ names: ["moon"] })).done).stdout).toContain(
    "+  - moon",
  );
  await kubectl("patch", "greeting", "g", "--type", "merge", "-p", '{"spec":{"word":"Hi"}}');
  expect(await kubectl("get", "greetings")).toMatch(/NAME +WORD\ng +Hi/);
  expect(await kubectl("describe", "greeting", "g")).toMatch(/Word: +Hi/);
  expect(await kubectl("explain", "greeting.spec")).toMatch(/names\s+<\[\]string> -required-/);
  expect(await kubectl("delete", "greeting", "g")).toContain("deleted");
});

test("waits for Complete, and is told what to use where it cannot go on", async () => {
  await cluster.apply(
    [
      task("done", { command: "true" }),
      pipeline("all", { tasks: [{ name: "a", command: "true" }] }),
    ],
    "--wait",
  );
  await kubectl("wait", "task/done", "run/all-1", "--for=condition=Complete");
  await kubectl("get", "tasks");
  expect(
    (await apply({ ...deployment("d", { image: "a" }), apiVersion: "apps/v1" })).stderr,
  ).toContain("`orchctl apply -f FILE` converts one");
  expect(await spawn(["get", "deployments"]).done).toMatchObject({ code: 0 });
  const { stdout, stderr } = await spawn(["auth", "can-i", "get", "tasks"]).done;
  expect(stdout + stderr).toMatch(/^yes|orchctl auth can-i/);
});
