import { readFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { readKubeconfig } from "../../api/client/kubeconfig.ts";
import { BUILT_INS } from "../../api/objects/built-ins.ts";
import { routesOf } from "../../api/server/routes/table.ts";
import { pathOf } from "../../api/wire/messages.ts";
import { api } from "../support/http.ts";
import {
  Cluster,
  configMap,
  daemonSet,
  deployment,
  pipeline,
  secret,
  task,
  until,
  useLab,
} from "../support/lab.ts";

const lab = useLab();
const host = lab.local;
let cluster, viewer, editor, admin;

async function person(name, ...flags) {
  const file = host.file(
    `${name}.kubeconfig`,
    await cluster.ctl("create", "kubeconfig", name, ...flags),
  );
  const spawn = (args, input?) => cluster.spawn([...args, "--kubeconfig", file], { input });
  return {
    token: readKubeconfig(file).token,
    spawn,
    try: (...args) => spawn(args).done,
    apply: (object) => spawn(["apply", "-f", "-"], JSON.stringify(object)).done,
  };
}
const forbidden = (message) => ({ code: 1, stderr: expect.stringMatching(message) });

beforeAll(async () => {
  cluster = await Cluster.start(host);
  await cluster.ctl("create", "namespace", "other");
  await cluster.apply(
    [secret("db", { password: "plain-as-day" }), task("x", { command: "echo hello" })],
    "--wait",
  );
  [viewer, editor, admin] = await Promise.all([
    person("viewer", "--role", "view"),
    person("editor", "--role", "edit", "-n", "other"),
    person("lead", "--role", "admin", "-n", "other"),
  ]);
});

describe("every route", () => {
  const METHODS = {
    get: "GET",
    list: "GET",
    watch: "GET",
    create: "POST",
    update: "PUT",
    patch: "PATCH",
    delete: "DELETE",
    deletecollection: "DELETE",
  };
  const TAILS = { objects: ["key"], artifacts: ["key"], proxy: ["tasks"] };
  const resources = BUILT_INS.flatMap((kind) =>
    Object.entries(routesOf(kind)).flatMap(([subresource, handlers]) =>
      Object.keys(handlers).map((verb) => {
        const collection =
          subresource === "" && ["list", "watch", "create", "deletecollection"].includes(verb);
        const tail = [
          ...(subresource === "" ? [] : [subresource]),
          ...(TAILS[subresource] ?? []),
          ...(subresource === "proxy" && verb === "delete" ? ["x"] : []),
        ];
        const path =
          pathOf(kind, { namespace: "default", name: collection ? undefined : "x" }, ...tail) +
          (verb === "watch" ? "?watch=1&timeoutSeconds=1" : "");
        return {
          id: `${verb} ${[kind.plural, subresource].filter(Boolean).join("/")}`,
          method: METHODS[verb],
          path,
        };
      }),
    ),
  );
  const others = [
    "GET /metrics",
    "GET /backup",
    "GET /peer",
    "POST /join",
    "POST /join-tokens",
    "GET /apis/orchctl.dev/v1/heartbeats",
    "GET /api/v1/namespaces/default/pods/x/exec",
    "GET /api/v1/secrets",
    "GET /nonsense",
  ];
  const open = [
    "GET /version",
    "GET /api",
    "GET /apis",
    "GET /api/v1",
    "GET /openapi/v3",
    "POST /apis/authorization.k8s.io/v1/selfsubjectaccessreviews",
  ];
  const routes = [
    ...resources,
    ...[...others, ...open].map((id) => ({ id, method: id.split(" ")[0], path: id.split(" ")[1] })),
  ];

  /** The routes on which a token gets anything but `refusal`. */
  async function passed(token, refusal) {
    const statuses = await Promise.all(
      routes.map(
        async ({ method, path }) =>
          (await api(cluster, method, path, { token, body: method === "GET" ? undefined : {} }))
            .status,
      ),
    );
    return routes
      .filter((_, i) => statuses[i] !== refusal)
      .map(({ id }) => id)
      .toSorted();
  }

  test("refuses a caller with no credential or a wrong one, and only the health routes answer", async () => {
    expect(routes.length).toBeGreaterThan(200);
    for (const token of [
      null,
      "wrong",
      `${viewer.token.split(".")[0]}.${"0".repeat(64)}`,
      `peer.${"0".repeat(64)}`,
    ]) {
      expect(await passed(token, 401)).toEqual([]);
    }
    for (const path of ["/healthz", "/readyz"]) {
      expect((await api(cluster, "GET", path, { token: null })).text).toBe("ok");
    }
  });

  test("lets a viewer read its namespace, but no secret", async () => {
    const readable = [
      "tasks",
      "pipelines",
      "runs",
      "deployments",
      "daemonsets",
      "volumes",
      "configmaps",
      "services",
      "endpoints",
      "events",
      "serviceaccounts",
      "ingresses",
    ];
    const reads = readable.flatMap((plural) =>
      ["get", "list", "watch"].map((verb) => `${verb} ${plural}`),
    );
    expect(await passed(viewer.token, 403)).toEqual(
      [...open, ...reads, "get tasks/log", "get deployments/scale"].toSorted(),
    );
  });

  test("gives an editor of another namespace nothing", async () => {
    expect(await passed(editor.token, 403)).toEqual(open.toSorted());
  });

  test("gives a join token nothing but the join", async () => {
    expect(
      await passed((await cluster.ctl("token", "create")).split(".").slice(2).join("."), 403),
    ).toEqual(["POST /join"]);
  });
});

describe("rights", () => {
  const role = (verbs, resources) => ({
    apiVersion: "rbac.authorization.k8s.io/v1",
    kind: "Role",
    metadata: { name: "mine" },
    rules: [{ apiGroups: [""], verbs, resources }],
  });

  test("can be asked about", async () => {
    const answers = await Promise.all([
      viewer.try("auth", "can-i", "list", "tasks"),
      viewer.try("auth", "can-i", "get", "secrets"),
      editor.try("auth", "can-i", "create", "tasks", "--subresource", "exec"),
    ]);
    expect(answers.map(({ code, stdout }) => [code, stdout])).toEqual([
      [0, "yes\n"],
      [1, "no\n"],
      [0, "yes\n"],
    ]);
  });

  test("cannot be granted by someone who lacks them, through a role, a binding or a token", async () => {
    expect((await admin.apply(role(["get"], ["secrets"]))).code).toBe(0);
    expect(await admin.apply(role(["*"], ["secrets"]))).toMatchObject(
      forbidden(/may not grant a right that it lacks/),
    );
    expect((await admin.try("create", "kubeconfig", "ci", "--role", "mine")).code).toBe(0);
    expect(
      await admin.try("create", "kubeconfig", "boss", "--role", "cluster-admin"),
    ).toMatchObject(forbidden(/may not grant/));
    await person("mighty", "--role", "edit", "-n", "other", "--all-namespaces");
    expect(await admin.try("create", "token", "mighty")).toMatchObject(
      forbidden(/may not make a token with a right that it lacks/),
    );
    expect(
      await admin.try("label", "namespace/other", "orchctl.dev/host-access=true"),
    ).toMatchObject(forbidden(/may not patch namespaces/));
  });

  const box = { image: "busybox" };
  const privileged = { ...box, securityContext: { privileged: true } };
  test.each([
    ["a process", task("t", { command: "id" })],
    ["a hostPath", task("t", { ...box, volumes: [{ name: "v", hostPath: { path: "/" } }] })],
    ["the host's network", task("t", { ...box, hostNetwork: true })],
    [
      "a sidecar's capability",
      task("t", {
        ...box,
        sidecars: [
          { name: "s", ...box, securityContext: { capabilities: { add: ["SYS_ADMIN"] } } },
        ],
      }),
    ],
    ["a pipeline's defaults", pipeline("p", { defaults: privileged, tasks: [{ name: "a" }] })],
    ["a Deployment", deployment("d", privileged)],
    ["a DaemonSet", daemonSet("d", { command: "id" })],
  ])("to the host are not had through %s", async (_, object) => {
    expect(await editor.apply(object)).toMatchObject(forbidden(/needs host access/));
  });

  test("to the host end with the namespace's label, also for a pipeline that is already there", async () => {
    await cluster.ctl("label", "namespace/other", "orchctl.dev/host-access=true");
    expect(
      (
        await editor.apply(
          pipeline("later", { trigger: "Manual", tasks: [{ name: "a", command: "id" }] }),
        )
      ).code,
    ).toBe(0);
    await cluster.ctl("label", "namespace/other", "orchctl.dev/host-access-");
    expect(await editor.try("start", "later", "--wait")).toMatchObject({
      code: 1,
      stdout: expect.stringContaining("needs host access"),
    });
  });

  test("do not include another team's host name", async () => {
    const backend = { service: { name: "s", port: { number: 80 } } };
    const ingress = {
      apiVersion: "networking.k8s.io/v1",
      kind: "Ingress",
      metadata: { name: "i" },
      spec: { rules: [{ host: "shop.example.com", http: { paths: [{ backend }] } }] },
    };
    const own = await Cluster.start(host, { flags: ["--no-agent"] });
    await own.ctl("create", "namespace", "other");
    await own.apply(ingress);
    expect((await own.tryApply(ingress, "-n", "other")).stderr).toContain(
      "shop.example.com is taken by Ingress default/i",
    );
    await own.server.stop();
  });
});

describe("a token", () => {
  test.each([
    ["is revoked", ({ token }) => cluster.ctl("delete", "token", token.split(".")[0]), /revoked/],
    ["loses its account", (_, name) => cluster.ctl("delete", "serviceaccount", name), /revoked/],
    [
      "loses its role",
      (_, name) => cluster.ctl("delete", "rolebinding", `${name}-view`),
      /taken away/,
    ],
  ])("that %s has its open watches ended", async (how, revoke, message) => {
    const name = how.replaceAll(" ", "-");
    const holder = await person(name, "--role", "view");
    const watch = holder.spawn(["get", "tasks", "-w"]);
    await watch.printed(/Completed/);
    await revoke(holder, name);
    expect(await watch.done).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(new RegExp(`${message.source}|may not watch`)),
    });
  });

  test("that expires has its open watches ended, and its record removed", async () => {
    const token = await cluster.ctl("create", "token", "viewer", "--ttl", "2s");
    expect(
      (await api(cluster, "GET", "/api/v1/namespaces/default/services?watch=1", { token })).text,
    ).toContain('"code":401');
    await expect.poll(() => cluster.ctl("get", "tokens")).not.toContain(token.split(".")[0]);
  });
});

test("the audit log has writes and refusals, and neither it nor the store has a secret or a token", async () => {
  await editor.apply(configMap("audited", {}));
  await viewer.try("get", "secret/db");
  const { dataDir } = cluster.server;
  const entries = readFileSync(`${dataDir}/audit.log`, "utf8")
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
  expect(entries).toContainEqual(
    expect.objectContaining({
      user: "system:serviceaccount:other:editor",
      verb: "create",
      name: "audited",
      code: 201,
    }),
  );
  expect(entries).toContainEqual(
    expect.objectContaining({
      user: "system:serviceaccount:default:viewer",
      verb: "get",
      name: "db",
      code: 403,
    }),
  );

  const stored = await until("it can be read", () =>
    ["audit.log", "store.db", "store.db-wal"]
      .map((file) => readFileSync(`${dataDir}/${file}`, "latin1"))
      .join(""),
  );
  expect(stored).toContain("secrets/default/db");
  expect(
    [
      "plain-as-day",
      btoa("plain-as-day"),
      viewer.token.split(".")[1],
      cluster.access.token.split(".")[1],
    ].filter((each) => stored.includes(each)),
  ).toEqual([]);
});
