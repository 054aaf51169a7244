import { createServer } from "node:https";
import { readFileSync } from "node:fs";
import { parseAllDocuments } from "yaml";
import { beforeAll, describe, expect, test } from "vitest";
import { Columns } from "../../cli/output/table.ts";
import { listen } from "../../system/listen.ts";
import {
  Cluster,
  configMap,
  deployment,
  IDLE,
  makeEtcdTls,
  service,
  task,
  useLab,
} from "../support/lab.ts";

const lab = useLab();
const host = lab.local;

describe("a folder", () => {
  const image = (name) => `services: {app: {image: ${name}}}`;
  async function read(name, files, ...flags) {
    for (const [path, text] of Object.entries(files)) host.file(`${name}/${path}`, text);
    const { stdout, stderr } = await host.orchctl(["convert", "-o", "json", "-f", name, ...flags])
      .done;
    const items =
      stdout === "" ? [] : JSON.parse(stdout).items.filter(({ kind }) => kind !== "Service");
    return { found: items.map(({ kind, spec }) => spec?.image ?? kind), stderr };
  }

  test("gives the files that Compose picks and our own, and names the rest", async () => {
    const files = {
      "docker-compose.yml": image("base"),
      "docker-compose.override.yml": image("override"),
      "docker-compose.dev.yml": image("dev"),
      "prometheus.yml": "global: {{ unrendered }}",
      "package.json": "{}",
      "grafana/sources.yaml": "apiVersion: 1\ndatasources: [{kind: a}]",
      "catalog-info.yaml": "apiVersion: backstage.io/v1alpha1\nkind: Component",
      "map.yaml": JSON.stringify(configMap("c", {})),
      "steps.yaml": "- {id: a, command: date}",
    };
    expect(await read("mixed", files, "-R")).toEqual({
      found: expect.toSatisfy((found) => found.toSorted().join() === "ConfigMap,Pipeline,override"),
      stderr: expect.stringMatching(
        /^Not read as manifests: mixed\/docker-compose.dev.yml, .*prometheus.yml/,
      ),
    });
  });

  test("follows COMPOSE_FILE, also into another folder", async () => {
    const files = {
      ".env": "COMPOSE_FILE=ops/a.yaml:b.yaml\nTAG=7",
      "compose.yaml": image("no"),
      "ops/a.yaml": image("a"),
      "b.yaml": image("'b:${TAG}'"),
    };
    expect((await read("chosen", files)).found).toEqual(["b:7"]);
  });

  test("with no file of a default name gives them all", async () => {
    expect(await read("plain", { "a.yaml": image("a"), "b.yaml": image("b") })).toEqual({
      found: ["b"],
      stderr: "",
    });
  });

  test("with Compose files for two places says that it merges them", async () => {
    const files = { "compose.dev.yml": image("dev"), "compose.prod.yml": image("prod") };
    expect((await read("places", files)).stderr).toContain("Merging places/compose.dev.yml and");
  });

  test("for Kustomize says how to render it", async () => {
    expect((await read("layers", { "kustomization.yaml": "resources: []" })).stderr).toContain(
      "kubectl kustomize layers | orchctl apply -f -",
    );
  });
});

describe("on a cluster", () => {
  let cluster;
  beforeAll(async () => void (cluster = await Cluster.start(host)));

  test("a new Namespace applies with a Role, and a Pod that keeps a default capability", async () => {
    const text = `{apiVersion: v1, kind: Namespace, metadata: {name: fresh}}
---
{apiVersion: rbac.authorization.k8s.io/v1, kind: Role, metadata: {name: r, namespace: fresh}, rules: []}
---
{apiVersion: v1, kind: Pod, metadata: {name: p, namespace: fresh}, spec: {containers: [{name: c, image: a, securityContext: {capabilities: {drop: [ALL], add: [NET_BIND_SERVICE]}}}]}}`;
    expect(
      (await cluster.tryApply(text.replace("NET_BIND_SERVICE", "NET_ADMIN"))).stderr,
    ).toContain("host-access");
    expect((await cluster.apply(text, "--dry-run")).match(/created/g)).toHaveLength(3);
    expect((await cluster.apply(text)).match(/created/g)).toHaveLength(3);
  });

  test("Helm's hooks run in their order, at an install or an upgrade, and one that fails stops the rest", async () => {
    const log = `${host.folder}/hooks`;
    const hook = (name, events, weight, command = `sleep 0.2; echo ${name} >>${log}`) => {
      const object = task(name, { command });
      return {
        ...object,
        metadata: { name, annotations: { "helm.sh/hook": events, "helm.sh/hook-weight": weight } },
      };
    };
    const chart = (word, ...more) => [
      hook("after", "post-install,post-upgrade", "0"),
      hook("second", "pre-install, pre-upgrade", "10"),
      hook("seed", "pre-install", "-1"),
      hook("erase", "pre-delete", "0"),
      hook("check", "test", "0"),
      configMap("chart", { word }),
      ...more,
    ];
    await cluster.apply(chart("one"), "--wait");
    await cluster.apply(chart("two"));
    expect(
      (await cluster.tryApply(chart("three", hook("bad", "pre-upgrade", "0", "false")))).code,
    ).toBe(1);
    expect([
      readFileSync(log, "utf8"),
      (await cluster.json("get", "configmap/chart")).data,
    ]).toEqual(["seed\nsecond\nafter\nsecond\nafter\n", { word: "two" }]);
  });

  test("describe shows a Service's endpoints", async () => {
    await cluster.apply(
      [
        deployment("web", { command: IDLE }),
        service("web", { selector: { app: "web" }, ports: [{ port: 80, targetPort: 8123 }] }),
      ],
      "--wait",
    );
    await expect
      .poll(() => cluster.ctl("describe", "svc", "web"))
      .toMatch(/Endpoints:\n.*\n +[\d.]+ +8123 +web-/);
  });
});

test("a wide row of a watch moves no other row's columns", () => {
  const columns = new Columns();
  const rows = [[["NAME", "PHASE"]], [["a-much-longer-name", "Running"]], [["b", "Failed"]]];
  expect(rows.flatMap((each) => columns.format(each))).toEqual([
    "NAME   PHASE",
    "a-much-longer-name Running",
    "b      Failed",
  ]);
});

// No Kubernetes runs here. This server follows its API's conventions for lists, pages and errors.
describe("import", () => {
  const meta = (name, more) => ({
    name,
    namespace: "shop",
    uid: name,
    resourceVersion: "5",
    ...more,
  });
  const pod = {
    containers: [
      { name: "c", image: "app", lifecycle: { postStart: { exec: { command: ["a"] } } } },
    ],
  };
  const template = { metadata: { labels: { app: "web" } }, spec: pod };
  const lastApplied = {
    "kubectl.kubernetes.io/last-applied-configuration": '{"stringData":{"password":"hunter2"}}',
  };
  const LISTS = {
    configmaps: ["kube-root-ca.crt", "a", "b"].map((name) => ({
      metadata: meta(name),
      data: { on: "no" },
    })),
    secrets: [
      { metadata: meta("db", { annotations: lastApplied }), data: { password: btoa("hunter2") } },
    ],
    deployments: [
      {
        metadata: meta("web"),
        spec: { selector: { matchLabels: { app: "web" } }, template },
        status: {},
      },
    ],
    pods: [
      {
        metadata: meta("web-1", {
          ownerReferences: [{ kind: "ReplicaSet", name: "web", controller: true }],
        }),
        spec: pod,
      },
    ],
    services: [
      {
        metadata: meta("web"),
        spec: { clusterIP: "10.96.0.9", selector: { app: "web" }, ports: [{ port: 80 }] },
      },
    ],
  };
  const methods = new Set();
  let kubeconfig, forbidden;

  beforeAll(async () => {
    const tls = await makeEtcdTls(host, ["127.0.0.1"]);
    let hasExpired = false;
    const server = createServer(
      { cert: readFileSync(tls.cert), key: readFileSync(tls.key) },
      (request, response) => {
        const { pathname, searchParams } = new URL(request.url, "https://any");
        const [, plural] = /^\/apis?\/.*\/namespaces\/shop\/(\w+)$/.exec(pathname) ?? [];
        const from = Number(searchParams.get("continue"));
        const refuse = (code) =>
          response
            .writeHead(code)
            .end(JSON.stringify({ kind: "Status", code, message: "not for you" }));
        methods.add(request.method);
        if (request.headers.authorization !== "Bearer from-plugin") return refuse(401);
        if (plural === undefined || plural === forbidden) return refuse(403);
        if (from === 2 && !hasExpired) {
          hasExpired = true;
          return refuse(410);
        }
        const all = LISTS[plural] ?? [];
        return response.end(
          JSON.stringify({
            metadata: { continue: from + 1 < all.length ? String(from + 1) : "" },
            items: all.slice(from, from + 1),
          }),
        );
      },
    );
    lab.defer(() => server.close().closeAllConnections());
    const port = await listen(server, { host: "127.0.0.1", port: 0 }, "");
    const credential = JSON.stringify({ kind: "ExecCredential", status: { token: "from-plugin" } });
    const config = {
      "current-context": "c",
      clusters: [
        {
          name: "c",
          cluster: { server: `https://127.0.0.1:${port}`, "certificate-authority": tls.ca },
        },
      ],
      users: [
        {
          name: "u",
          user: {
            exec: {
              apiVersion: "client.authentication.k8s.io/v1",
              command: "echo",
              args: [credential],
            },
          },
        },
      ],
      contexts: [{ name: "c", context: { cluster: "c", user: "u", namespace: "shop" } }],
    };
    kubeconfig = host.file("kubernetes.yaml", JSON.stringify(config));
  });
  const run = (...flags) =>
    host.orchctl(["import", "--from-kubeconfig", kubeconfig, ...flags]).done;

  test("logs in as the kubeconfig says, pages, only reads, and prints what applies", async () => {
    const { code, stdout, stderr } = await run();
    expect([code, Array.from(methods)], stderr).toEqual([0, ["GET"]]);
    const objects = parseAllDocuments(stdout).map((document) => document.toJSON());
    expect(objects.map(({ kind, metadata }) => `${kind}/${metadata.name}`).toSorted()).toEqual([
      "ConfigMap/a",
      "ConfigMap/b",
      "Deployment/web",
      "Namespace/shop",
      "Service/web",
    ]);
    expect(stderr).toMatch(/secret\/db, with the keys password.*deployment\/web: .*postStart/s);
    expect(stdout + stderr).not.toMatch(/hunter2|aHVudGVyMg|10\.96\.0\.9/);
    await host.orchctl(["apply", "--dry-run=client", "-f", "-"], { input: stdout }).output();
  });

  test("gives Secrets when asked, and fails for what it may not read", async () => {
    expect((await run("--include-secrets")).stdout).toContain(`password: ${btoa("hunter2")}`);
    forbidden = "networkpolicies";
    expect(await run().finally(() => (forbidden = undefined))).toMatchObject({
      code: 1,
      stdout: expect.stringContaining("kind: Deployment"),
    });
    expect(await run("-n", "other")).toMatchObject({ code: 1, stdout: "" });
  });
});
