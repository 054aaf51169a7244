import { readFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { readKubeconfig } from "../../api/client/kubeconfig.ts";
import { api } from "../support/http.ts";
import { Cluster, configMap, pipeline, secret, task, until, useLab } from "../support/lab.ts";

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

describe("rights", () => {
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

  test("are handed on by create kubeconfig only if the caller has them", async () => {
    await admin.apply({
      apiVersion: "rbac.authorization.k8s.io/v1",
      kind: "Role",
      metadata: { name: "mine" },
      rules: [{ apiGroups: [""], verbs: ["get"], resources: ["secrets"] }],
    });
    expect((await admin.try("create", "kubeconfig", "ci", "--role", "mine")).code).toBe(0);
    expect(
      await admin.try("create", "kubeconfig", "boss", "--role", "cluster-admin"),
    ).toMatchObject(forbidden(/may not grant/));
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
      stderr: expect.stringContaining("needs host access"),
    });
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
