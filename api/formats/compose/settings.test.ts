import { expect, test } from "vitest";
import { convert, refusal } from "../../../test/support/formats.ts";

const web = (fields, rest = "") =>
  `services:\n  web:\n    image: busybox\n${fields.replaceAll(/^/gm, "    ")}\n${rest}`;
const specOf = async (given, context) =>
  (await convert(given, context)).find("Task", "shop-web").spec;
const gpu = (request) =>
  `deploy: {resources: {reservations: {devices: [{capabilities: [gpu], ${request}}]}}}`;

test.each([
  [
    "ulimits: {nproc: 9, nofile: {soft: 1, hard: 2}}",
    { ulimits: { nproc: 9, nofile: { soft: 1, hard: 2 } } },
  ],
  ["deploy: {resources: {limits: {pids: 7}}}", { pidsLimit: 7 }],
  ["labels: [a=b, bare]", { containerLabels: { a: "b", bare: "" } }],
  [
    "devices: ['/dev/a:/dev/b:r', '/dev/c:rw']",
    {
      devices: [
        { hostPath: "/dev/a", containerPath: "/dev/b", permissions: "r" },
        { hostPath: "/dev/c", permissions: "rw" },
      ],
    },
  ],
  ["gpus: all", { gpus: "All" }],
  [gpu("count: all"), { gpus: "All" }],
  [gpu("count: 2"), { gpus: 2 }],
  ["volumes: ['/srv:/srv:ro,Z']", { volumes: [{ hostPath: { relabel: "Private" } }] }],
  [
    "ports: [{name: dns, target: 53}, {name: dns, target: 53, protocol: udp}]",
    { ports: [{ name: "dns" }, { protocol: "UDP" }] },
  ],
])("%j is honoured without a warning", async (fields, spec) => {
  const { find, warnings, losses } = await convert(web(fields));
  expect([find("Task").spec, warnings, losses]).toMatchObject([spec, [], []]);
});

test.each([
  ["sysctls: {vm.max_map_count: 1}", "warnings", "whole node"],
  ["cpus: 0.002", "warnings", "raised to 10m"],
  ["pre_start: [{command: x}]", "warnings", "hooks are not run"],
  ["volumes: ['/a:/a:roz']", "losses", "writable"],
  ["volumes: [{type: image, source: alpine, target: /a}]", "losses", "nothing would be mounted"],
])("%j is among the %s", async (fields, list, message) => {
  expect((await convert(web(fields)))[list]).toEqual([expect.stringContaining(message)]);
});

test("an override adds to nested lists, and replaces a test and a limit", async () => {
  const fields = (word, limit) =>
    web(
      `networks: {default: {aliases: [${word}, both]}}\ndeploy: {placement: {constraints: [node.labels.${word} == x]}}\nhealthcheck: {test: [CMD, ${word}]}\nulimits: {nofile: ${limit}}`,
    );
  const { find } = await convert({
    "a.yaml": fields("one", "{soft: 1, hard: 2}"),
    "b.yaml": fields("two", "5"),
  });
  expect(find("Service").metadata.annotations["orchctl.dev/aliases"]).toBe("web,one,both,two");
  expect(find("Task").spec).toMatchObject({
    nodeRequirements: [{ key: "one" }, { key: "two" }],
    readinessProbe: { exec: { command: ["two"] } },
    ulimits: { nofile: 5 },
  });
});

test("a volume that is a read-only bind stays read-only", async () => {
  const volumes = "volumes: {v: {driver_opts: {type: none, o: 'bind,ro', device: /srv}}}";
  expect((await specOf(web("volumes: [v:/v]", volumes))).volumeMounts).toMatchObject([
    { readOnly: true },
  ]);
});

test("an env file sees the service's own variables, and reads on after a closing quote", async () => {
  const file = web("env_file: e\nenvironment: {HOST: db}");
  expect(
    (await specOf(file, { files: { e: 'URL=//${HOST}\nA="1" B=2\nC="\\a\\0123"' } })).env,
  ).toEqual({ URL: "//db", A: "1", B: "2", C: "\u0007S", HOST: "db" });
  for (const e of ['JSON="{"a":1}"', "P='it''s'", "lol$wut"]) {
    expect(await refusal(file, { files: { e } })).toMatch(/e:1: /);
  }
});

test("COMPOSE_ variables choose the env files and the profiles", async () => {
  const file = web("command: ${WORD:-none}\nprofiles: [b]");
  const files = { ".env": "WORD=usual", other: "WORD=other" };
  const wordWith = async (more) =>
    (await specOf(file, { files, environment: { COMPOSE_PROFILES: "a, b", ...more } })).args[0];
  expect([
    await wordWith({}),
    await wordWith({ COMPOSE_ENV_FILES: "other" }),
    await wordWith({ COMPOSE_DISABLE_ENV_FILE: "1" }),
  ]).toEqual(["usual", "other", "none"]);
});

test("a service on another's network is its sidecar, with its own volumes and what it waits for", async () => {
  const others = `  app: {image: app, network_mode: "service:web", volumes: [b:/data], depends_on: [web, db]}
  db: {image: db}
  client: {image: client, depends_on: [app]}
volumes: {a: , b: }`;
  const { find, losses } = await convert(web("volumes: [a:/data]", others));
  const { sidecars, volumes, dependsOn } = find("Task", "shop-web").spec;
  expect([sidecars, dependsOn, find("Task", "shop-client").spec.dependsOn, losses]).toMatchObject([
    [{ name: "app", volumeMounts: [{ name: volumes[1].name }] }],
    [{ name: "shop-db" }],
    [{ name: "shop-web" }],
    [],
  ]);
  expect(volumes.map(({ volume }) => volume.name)).toEqual(["shop-a", "shop-b"]);
});

test("a null is empty, and never the word", async () => {
  const map =
    "{apiVersion: v1, kind: ConfigMap, metadata: {name: c}, data: {A: null, B: ~, C: 'null'}}";
  expect((await convert(map)).find("ConfigMap").data).toEqual({ A: "", B: "", C: "null" });
});
