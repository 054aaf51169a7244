import { truncateSync } from "node:fs";
import { beforeEach, describe, expect, test } from "vitest";
import { Cluster, useLab } from "../support/lab.ts";

const lab = useLab();
const host = lab.local;

const convert = (args, options) => host.orchctl(["convert", "-o", "json", ...args], options).done;
const itemsIn = ({ stdout }) => JSON.parse(stdout).items;
const titlesIn = (result) =>
  itemsIn(result).map(({ kind, metadata }) => `${kind}/${metadata.name}`);
const compose = (fields) => `services:\n  web:\n    image: busybox\n    ${fields}\n`;

test("a warning goes to standard error with its line, and --strict makes it an error", async () => {
  host.file("warn/compose.yaml", compose("cpu_shares: 9"));
  const lenient = await convert(["-f", "warn/compose.yaml"]);
  expect(lenient.stderr).toMatch(
    /^warning: warn\/compose.yaml:4: services.web.cpu_shares: [^\n]*\n$/,
  );
  expect(titlesIn(lenient)).toEqual(["Service/warn-web", "Task/warn-web"]);
  expect(await convert(["-f", "warn/compose.yaml", "--strict"])).toMatchObject({
    code: 2,
    stdout: "",
    stderr: expect.stringMatching(/^error: warn\/compose.yaml:4: /),
  });
});

test("a loss of isolation is an error until it is accepted", async () => {
  const input = compose("network_mode: none");
  expect(await convert(["-f", "-"], { input })).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/^error: <stdin>:4: .*--accept-loss/),
  });
  expect(await convert(["-f", "-", "--accept-loss"], { input })).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/^warning: <stdin>:4: /),
  });
});

test("a loss that is accepted by name lets no other through", async () => {
  const input = compose("network_mode: none\n    env_file: absent.env");
  expect(await convert(["--accept-loss=network_mode", "-f", "-"], { input })).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(/^error: <stdin>:5: .*--accept-loss=env_file [^\n]*\n$/),
  });
  const both = await convert(["--accept-loss=network_mode,env_file", "-f", "-"], { input });
  expect(both.code).toBe(0);
});

test("a project's files, variables and profiles are found from a non-ASCII folder", async () => {
  const base = host.file(
    "Café 店/compose.yaml",
    compose("environment: [A, B]\n    profiles: [web]"),
  );
  const more = host.file("elsewhere/more.yaml", compose("volumes: [./www:/www]"));
  host.file("Café 店/.env", Buffer.from("\ufeffA=dot\r\nB=dot\r\n", "utf16le"));
  const other = host.file("other.env", "A=other");
  const flags = ["-f", base, "-f", more, "--profile", "web"];

  expect(itemsIn(await convert(flags, { env: { B: "shell" } }))[1]).toMatchObject({
    metadata: { name: "cafe-web" },
    spec: {
      env: { A: "dot", B: "shell" },
      volumes: [{ hostPath: { path: `${host.folder}/Café 店/www` } }],
    },
  });
  const [, task] = itemsIn(await convert([...flags, "--env-file", other, "--project", "mine"]));
  expect([task.metadata.name, task.spec.env]).toEqual(["mine-web", { A: "other" }]);
});

test("each folder is a project of its own, with its override file last", async () => {
  host.file("all/one/compose.yaml", compose("user: base"));
  host.file("all/one/compose.override.yaml", compose("user: override"));
  host.file("all/two/compose.yaml", compose("user: two"));
  const tasks = itemsIn(await convert(["-R", "-f", "all"])).filter(({ kind }) => kind === "Task");
  expect(tasks.map(({ metadata, spec }) => [metadata.name, spec.user])).toEqual([
    ["one-web", "override"],
    ["two-web", "two"],
  ]);
});

test("what convert prints converts to itself", async () => {
  const input = compose("environment: {A: no, B: 1.10, C: 22:22, D: 010, E: '$${{ x }}'}");
  const printed = await host.orchctl(["convert", "-f", "-"], { input }).output();
  expect(itemsIn(await convert(["-f", "-"], { input: printed }))).toEqual(
    itemsIn(await convert(["-f", "-"], { input })),
  );
});

test.each([
  ["empty.yaml", "", /empty.yaml:1: it is empty/],
  ["comments.yaml", "# a\n---\n# b\n", /comments.yaml:1: it is empty/],
])("%s is refused", async (name, content, message) => {
  expect(await convert(["-f", host.file(name, content)])).toMatchObject({
    code: 2,
    stderr: expect.stringMatching(message),
  });
});

test("a file over the limit is refused, whether it is named or referred to", async () => {
  const huge = host.file("huge.yaml", "");
  truncateSync(huge, 32 * 2 ** 20 + 1);
  const refused = {
    code: 2,
    stderr: expect.stringMatching(/huge.yaml: it is over the limit of 32 MiB/),
  };
  expect(await convert(["-f", huge])).toMatchObject(refused);
  expect(await convert(["-f", "-"], { input: compose("env_file: huge.yaml") })).toMatchObject(
    refused,
  );
});

describe("against a server", () => {
  let cluster;
  beforeEach(async () => {
    cluster = await Cluster.start(host, { flags: ["--no-agent"] });
    return () => cluster.server.stop();
  });

  const STACK = `services:
  db: {image: busybox, restart: always, volumes: [data:/data], pids_limit: 50}
  web: {image: busybox, restart: always, depends_on: [db]}
volumes: {data: }
`;

  test("apply, diff and delete take a Compose file, and delete spares its data", async () => {
    const file = host.file("stack/compose.yaml", STACK);
    expect(await cluster.ctl("apply", "-f", file, "--accept-loss")).toContain(
      "deployment/stack-web created",
    );
    expect(await cluster.try("diff", "-f", file, "--accept-loss")).toMatchObject({
      code: 0,
      stdout: "",
    });

    host.file("stack/compose.yaml", STACK.replace("depends_on", "user: me, depends_on"));
    expect((await cluster.try("diff", "-f", file, "--accept-loss")).stdout).toMatch(
      /^\+ +user: me$/m,
    );

    await cluster.ctl("delete", "-f", file);
    expect(await cluster.ctl("get", "deployments", "-o", "name")).toBe("");
    expect(await cluster.ctl("get", "volumes", "-o", "name")).toBe("volume/stack-data");
  });

  test("pruning a set removes a service that left the file, after a preview, and nothing else", async () => {
    const file = (...names) =>
      JSON.stringify({
        services: Object.fromEntries(names.map((name) => [name, { image: "busybox" }])),
      });
    const inSet = (name, ...more) => ["--project", name, "--set", name, "--prune", ...more];
    const services = () =>
      cluster.ctl("get", "services", "-l", "orchctl.dev/project in (a,b)", "-o", "name");
    await cluster.apply(file("web", "old"), ...inSet("a"));
    await cluster.apply(file("old"), ...inSet("b"));

    expect(await cluster.apply(file("web"), ...inSet("a", "--dry-run"))).toContain(
      "task/a-old pruned (dry run)",
    );
    expect(await services()).toContain("a-old");
    await cluster.apply(file("web"), ...inSet("a"));
    expect(await services()).toBe("service/a-web\nservice/b-old");
  });

  test("projects whose names would collide leave each other alone, but may share a named volume", async () => {
    const file = (name) =>
      host.file(
        `${name}.yaml`,
        `{services: {${name}: {image: busybox, volumes: ["v:/v"]}}, volumes: {v: {name: common}}}`,
      );
    await cluster.ctl("apply", "-f", file("y-z"), "--project", "x");
    for (const verb of ["apply", "delete"]) {
      expect((await cluster.try(verb, "-f", file("z"), "--project", "x-y")).stderr).toContain(
        "x-y-z belongs to the project x, not x-y",
      );
    }
    expect(await cluster.ctl("apply", "-f", file("z"), "--project", "w")).toContain(
      "volume/common unchanged",
    );
  });

  test("a Service that get printed applies again unchanged", async () => {
    await cluster.apply(
      "{apiVersion: v1, kind: Service, metadata: {name: again}, spec: {ports: [{port: 80}]}}",
    );
    const { spec } = await cluster.json("get", "service", "again");
    await cluster.apply(await cluster.ctl("get", "service", "again", "-o", "yaml"), "--strict");
    expect((await cluster.json("get", "service", "again")).spec).toEqual(spec);
  });
});
