import { once } from "node:events";
import { request } from "node:https";
import { PassThrough } from "node:stream";
import * as k8s from "@kubernetes/client-node";
import { beforeEach, describe, expect, test } from "vitest";
import { Cluster, configMap, IDLE, task, until, useLab } from "../support/lab.ts";
import { MAPS, requestsTo } from "../support/requests.ts";
import { widget, WIDGET_KIND } from "../support/widgets.ts";

const lab = useLab();
let cluster, call, make, merge;
beforeEach(async () => {
  cluster = await Cluster.start(lab.local);
  ({ call, make, merge } = requestsTo(cluster));
  return () => cluster.server.stop();
});

test("a watcher that stops reading is dropped, and holds up nobody", async () => {
  const { servers, ca, token } = cluster.access;
  const [stalled] = await once(
    request(`${servers[0]}${MAPS}?watch=1`, {
      ca,
      headers: { authorization: `Bearer ${token}` },
    }).end(),
    "response",
  );
  const brisk = cluster.spawn(["get", "configmaps", "-w", "--show-labels"]);
  await make("churn");
  for (let i = 0; i < 60; i++) {
    await merge(`${MAPS}/churn`, {
      data: { a: String(i).repeat(400_000) },
      metadata: { labels: { round: String(i) } },
    });
  }
  await brisk.printed(/round=59/);
  let received = "";
  for await (const chunk of stalled) received = (received + chunk).slice(-1000);
  expect(received).toMatch(/"type":"ERROR".*"code":410/);
});

test("why names what the deletion of a namespace waits for", async () => {
  await cluster.apply([
    { apiVersion: "v1", kind: "Namespace", metadata: { name: "brief" } },
    configMap("held", {}, { namespace: "brief", finalizers: ["example.com/hold"] }),
  ]);
  await call("DELETE", "/api/v1/namespaces/brief");
  await expect
    .poll(async () => (await cluster.json("why", "namespace/brief")).chain[0].message)
    .toContain("configmap/held");
});

describe("a custom kind", () => {
  test("is usable within the file that defines it, and warns of a rule that it cannot compile", async () => {
    const { stderr, code } = await cluster.tryApply([widget("w", {}), WIDGET_KIND]);
    expect([code, stderr]).toEqual([
      0,
      expect.stringMatching(
        /warning: the rule `self.count.frobnicate\(\)` on spec in v1 cannot be compiled/,
      ),
    ]);
    expect(await cluster.ctl("get", "widgets", "-o", "name")).toMatch(/^widget\S*\/w$/);
  });

  test("is scaled, and printed with its columns under its short name", async () => {
    await cluster.apply([WIDGET_KIND, widget("w", {})]);
    await cluster.ctl("scale", "widget/w", "--replicas", "3");
    expect(await cluster.ctl("get", "wi")).toMatch(/^NAME +COUNT\nw +3$/);
  });

  test("works with client-node's CustomObjectsApi", async () => {
    await cluster.apply(WIDGET_KIND);
    const custom = kubeConfig().makeApiClient(k8s.CustomObjectsApi);
    const where = { group: "example.com", version: "v1", namespace: "default", plural: "widgets" };
    await custom.createNamespacedCustomObject({ ...where, body: widget("theirs", {}) });
    await custom.patchNamespacedCustomObject({
      ...where,
      name: "theirs",
      body: [{ op: "replace", path: "/spec/count", value: 4 }],
    });
    expect(
      (await custom.listNamespacedCustomObject(where)).items.map(({ spec }) => spec.count),
    ).toEqual([4]);
  });
});

function kubeConfig() {
  const config = new k8s.KubeConfig();
  config.loadFromFile(cluster.kubeconfig);
  return config;
}

describe("client-node", () => {
  test("CoreV1Api, Watch and the informer work unmodified", async () => {
    const config = kubeConfig();
    const core = config.makeApiClient(k8s.CoreV1Api);
    const [watched, informed] = [[], []];
    const informer = k8s.makeInformer(
      config,
      MAPS,
      () => core.listNamespacedConfigMap({ namespace: "default", labelSelector: "by=them" }),
      "by=them",
    );
    for (const verb of ["add", "update", "delete"] as const) {
      informer.on(verb, () => informed.push(verb));
    }
    await informer.start();
    const watch = await new k8s.Watch(config).watch(
      MAPS,
      { labelSelector: "by=them" },
      (type) => watched.push(type),
      () => {},
    );

    const made = await core.createNamespacedConfigMap({
      namespace: "default",
      body: Object.assign(new k8s.V1ConfigMap(), {
        metadata: { name: "theirs", labels: { by: "them" } },
      }),
    });
    await core.replaceNamespacedConfigMap({
      namespace: "default",
      name: "theirs",
      body: Object.assign(made, { data: { a: "b" } }),
    });
    await core.deleteNamespacedConfigMap({ namespace: "default", name: "theirs" });
    await expect
      .poll(() => [watched, informed])
      .toEqual([
        ["ADDED", "MODIFIED", "DELETED"],
        ["add", "update", "delete"],
      ]);
    expect((await core.listNode()).items[0].status.capacity.cpu).toMatch(/^\d+$/);
    watch.abort();
    await informer.stop();
  });

  test("Exec and PortForward reach a task", async () => {
    const port = await lab.local.freePort();
    const echo = `${process.execPath} -e 'require("net").createServer((s) => s.on("error", () => {}).pipe(s)).listen(${port})' & ${IDLE}`;
    await cluster.apply(
      task("echo", {
        command: echo,
        restartPolicy: "Always",
        readinessProbe: { tcpSocket: { port } },
      }),
      "--wait",
    );
    const [input, output] = [new PassThrough(), new PassThrough()];
    const status = await new Promise((resolve, reject) => {
      new k8s.Exec(kubeConfig())
        .exec(
          "default",
          "echo",
          "",
          ["sh", "-c", "read line; echo got $line; exit 3"],
          output,
          null,
          input,
          false,
          resolve,
        )
        .then(() => input.write("it\n"), reject);
    });
    expect([String(output.read()), status]).toEqual([
      "got it\n",
      expect.objectContaining({ status: "Failure", reason: "NonZeroExitCode" }),
    ]);

    const [sent, received] = [new PassThrough(), new PassThrough()];
    await new k8s.PortForward(kubeConfig()).portForward(
      "default",
      "echo",
      [port],
      received,
      null,
      sent,
    );
    sent.write("ping");
    expect(String(await until("it is echoed", () => received.read()))).toBe("ping");
    sent.end();
  });
});

test("metrics are served in Prometheus' format", async () => {
  await cluster.apply(task("done", { command: "true" }), "--wait");
  expect((await call("GET", "/metrics")).text).toMatch(
    /orchctl_api_requests_total\{verb="create",code="201"\} \d+[^]*orchctl_tasks\{phase="Completed"\} 1/,
  );
});
