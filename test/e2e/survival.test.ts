import { createHmac } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { request } from "node:https";
import { beforeAll, describe, expect, test } from "vitest";
import { Runs } from "../../api/objects/run.ts";
import { ORCHCTL } from "../../hack/lab/host.ts";
import { api } from "../support/http.ts";
import {
  Cluster,
  configMap,
  deployment,
  pipeline,
  secret,
  task,
  until,
  useLab,
} from "../support/lab.ts";

const lab = useLab();
const host = lab.local.withOrchctl(process.execPath, "--max-old-space-size=512", ORCHCTL);
let cluster;
beforeAll(async () => void (cluster = await Cluster.start(host)));

const times = (count, make) => Array.from({ length: count }, (_, i) => make(i));
const variables = (count, value) => Object.fromEntries(times(count, (i) => [`E${i}`, value]));
const post = (object) =>
  api(
    cluster,
    "POST",
    `/apis/${object.apiVersion}/namespaces/default/${object.kind.toLowerCase()}s`,
    { body: object },
  );

describe("a step's odd files", () => {
  const passed = (name, make, use, fields = {}) =>
    cluster.tryApply(
      pipeline(name, {
        tasks: [
          {
            name: "make",
            command: `mkdir out; cd out; ${make}`,
            artifacts: [{ name: "out", path: "out" }],
            ...fields,
          },
          {
            name: "use",
            dependsOn: ["make"],
            fetch: [{ from: "make", name: "out" }],
            command: `cd out; ${use}`,
          },
        ],
      }),
      "--wait",
    );

  test("keep their names, whatever bytes those are", async () => {
    await passed(
      "names",
      `echo one >"$(printf 'caf\\351')"; echo two >"$(printf 'caf\\350')"`,
      `cat "$(printf 'caf\\351')" "$(printf 'caf\\350')"`,
    );
    expect(await cluster.ctl("logs", "names-1.use")).toBe("one\ntwo");
  });

  test("are skipped if they are special", async () => {
    const socket = `${process.execPath} -e 'require("net").createServer().listen("z.sock", process.exit)'`;
    await passed("special", `echo x >a.log; mkfifo z.pipe; ${socket}`, "ls");
    expect(await cluster.ctl("logs", "special-1.use")).toBe("a.log");
  });

  test("fail only that step if they cannot be saved", async () => {
    expect(
      (await passed("sparse", "dd of=huge bs=1 count=0 seek=100000000000 2>&1", "true")).code,
    ).toBe(1);
    expect((await cluster.task("sparse-1.make")).status).toMatchObject({
      reason: "ArtifactRefused",
      message: expect.stringContaining("1 GiB"),
    });
  });

  test("are not saved for longer than the step's timeout, or after a stop", async () => {
    const many =
      "for i in 1 2 3 4 5 6 7 8 9; do dd of=$i bs=1 count=0 seek=110000000 2>/dev/null; done";
    await passed("slow", many, "true", { timeout: "700ms" });
    expect((await cluster.task("slow-1.make")).status.reason).toBe("Timeout");

    const stopped = passed("stopped", many, "true");
    await until("the upload has begun", () =>
      host.run("sh", "-c", `ls ${cluster.server.dataDir}/blobs/*/artifacts/*.partial`),
    );
    await cluster.ctl("stop", "run/stopped-1");
    await stopped;
    expect((await cluster.task("stopped-1.make")).status.phase).toBe("Stopped");
  });
});

describe("a small object that stands for a great deal", () => {
  const doubling = times(24, (i) => ({
    name: `V${i}`,
    value: i === 0 ? "x" : `$(V${i - 1})$(V${i - 1})`,
  }));
  const matrix = (size) => ({ N: times(size, String) });

  test.each([
    [
      "a matrix",
      pipeline("big", {
        tasks: [
          {
            name: "s",
            image: "a",
            env: variables(10, "x".repeat(20_000)),
            matrix: { A: times(50, String), B: times(100, String) },
          },
        ],
      }),
      "64 MiB",
    ],
    [
      "replicas",
      deployment("big", { image: "a", env: variables(10, "x".repeat(20_000)) }, { replicas: 5000 }),
      "64 MiB",
    ],
    [
      "shared variables",
      pipeline("big", {
        env: variables(1000, "x"),
        tasks: times(5000, (i) => ({ name: `s${i}`, command: "true" })),
      }),
      "1,000,000 fields",
    ],
    [
      "one matrix after another",
      pipeline("big", {
        defaults: { image: "a" },
        tasks: [
          { name: "a", matrix: matrix(2500) },
          { name: "b", matrix: matrix(2500), dependsOn: ["a"] },
        ],
      }),
      "500,000 dependencies",
    ],
    [
      "copies",
      task("big", {
        image: "a",
        dependsOn: times(10_000, (i) => ({ name: `t${i}`, copies: 5000 })),
      }),
      "500,000 dependencies",
    ],
    [
      "variables that double",
      pipeline("big", { tasks: times(500, (i) => ({ name: `s${i}`, image: "a", env: doubling })) }),
      "1 MiB",
    ],
  ])("by %s is refused, and the limit is named", async (_, object, limit) => {
    const { status, text } = await post(object);
    expect([status, text]).toEqual([422, expect.stringContaining(`limit of ${limit}`)]);
  });

  test("by scaling is refused too", async () => {
    await cluster.apply(
      deployment("fat", { image: "a", env: variables(10, "x".repeat(20_000)) }, { replicas: 0 }),
    );
    expect((await cluster.try("scale", "deployment/fat", "--replicas", "5000")).stderr).toContain(
      "limit of 64 MiB",
    );
  });

  test("by a custom kind's defaults is refused", async () => {
    const item = {
      type: "object",
      properties: { text: { type: "string", default: "x".repeat(100_000) } },
    };
    const schema = { type: "object", properties: { items: { type: "array", items: item } } };
    await cluster.apply({
      apiVersion: "apiextensions.k8s.io/v1",
      kind: "CustomResourceDefinition",
      metadata: { name: "bags.example.com" },
      spec: {
        group: "example.com",
        scope: "Namespaced",
        names: { kind: "Bag", plural: "bags" },
        versions: [
          { name: "v1", served: true, storage: true, schema: { openAPIV3Schema: schema } },
        ],
      },
    });
    const { text } = await post({
      apiVersion: "example.com/v1",
      kind: "Bag",
      metadata: { name: "b" },
      items: times(100_000, () => ({})),
    });
    expect(text).toContain("limit of 1 MiB");
  });

  test.each([
    ["references", { env: { V: "${{ config.large.a }}".repeat(5000) } }],
    [
      "arguments",
      {
        envFrom: [{ configMapRef: { name: "large" } }],
        expandArgs: true,
        args: ["$(a)".repeat(1000)],
      },
    ],
  ])("by %s fails on its node, and nothing else does", async (name, fields) => {
    await cluster.apply([
      configMap("large", { a: "x".repeat(400_000) }),
      task(name, { command: "true", ...fields }),
    ]);
    expect((await cluster.task(name, "Failed")).status.message).toContain("limit of 8 MiB");
  });
});

describe("a caller with no credential", () => {
  test("cannot hold memory with unfinished bodies, nor keep a real delivery out", async () => {
    const hook = { secret: { name: "signed", key: "key" }, auth: "HMAC" };
    await cluster.apply([
      secret("signed", { key: "test-key" }),
      pipeline("signed", {
        trigger: "Manual",
        webhook: hook,
        tasks: [{ name: "a", command: "true" }],
      }),
    ]);
    const { servers, ca } = cluster.access;
    const answers = [];
    for (let i = 0; i < 40; i++) {
      const outgoing = request(`${servers[0]}/hooks/default/signed`, {
        method: "POST",
        ca,
        agent: false,
      });
      answers.push(once(outgoing, "response").then(([response]) => response.statusCode));
      await new Promise((resolve) =>
        outgoing.on("error", () => {}).write(Buffer.alloc(1_000_000), resolve),
      );
    }
    const headers = {
      "x-hub-signature-256": createHmac("sha256", "test-key").update("{}").digest("hex"),
    };
    expect(
      (await api(cluster, "POST", "/hooks/default/signed", { token: null, headers, body: "{}" }))
        .status,
    ).toBe(201);

    const codes = await Promise.all(answers);
    expect(new Set(codes)).toEqual(new Set([408, 429]));
    expect(codes.filter((code) => code === 408).length).toBeLessThanOrEqual(34);
  });

  test("is counted in the audit log, and not written line by line", async () => {
    const own = await Cluster.start(host, { flags: ["--no-agent"] });
    for (let i = 0; i < 30; i++) {
      await api(own, "GET", "/api/v1/secrets", { token: null });
      await api(own, "POST", "/healthz", { token: null });
    }
    await own.server.stop();
    const lines = readFileSync(`${own.server.dataDir}/audit.log`, "utf8")
      .trim()
      .split("\n")
      .map((line) => JSON.parse(line));
    expect(
      lines
        .filter(({ user }) => user === undefined)
        .map(({ code, anonymousRefusals }) => code ?? anonymousRefusals),
    ).toEqual([401, 401, 401, 401, 401, 25]);
  });
});

test("waiting Runs have a cap, and an ending rewrites only the next ones", async () => {
  await cluster.apply(
    pipeline("q", {
      trigger: "Manual",
      concurrencyPolicy: "Queue",
      tasks: [{ name: "gate", approval: true }],
    }),
  );
  const start = () =>
    api(cluster, "POST", "/apis/orchctl.dev/v1/namespaces/default/pipelines/q/start", { body: {} });
  for (let i = 0; i < 500; i++) expect((await start()).status).toBe(201);
  expect(await start()).toMatchObject({
    status: 429,
    text: expect.stringContaining("limit of 500 unfinished Runs"),
  });

  const runs = async () =>
    (await cluster.client.list(Runs, { labelSelector: "orchctl.dev/pipeline=q" })).items;
  const before = await until("all are queued", async () => {
    const all = await runs();
    return all.filter(({ status }) => status.reason === "Queued").length === 499 && all;
  });
  await cluster.ctl("approve", "run/q-1");
  await cluster.task("q-2.gate", ({ status }) => status.reason === "AwaitingApproval");
  const versions = new Set(before.map(({ metadata }) => metadata.resourceVersion));
  const rewritten = (await runs()).filter(
    ({ metadata }) => !versions.has(metadata.resourceVersion),
  );
  expect(rewritten.map(({ metadata }) => metadata.name)).toEqual(["q-1", "q-2"]);
  expect((await start()).status).toBe(201);
});
