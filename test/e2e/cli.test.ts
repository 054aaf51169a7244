import { readdirSync } from "node:fs";
import { Ajv } from "ajv";
import { beforeAll, describe, expect, test } from "vitest";
import { parse } from "yaml";
import { ConfigMaps } from "../../api/objects/config-map.ts";
import { COMMANDS } from "../../cli/commands.ts";
import { isRunning } from "../../controllers/node/runtime/process/table.ts";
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
  volume,
} from "../support/lab.ts";

const lab = useLab();
const host = lab.local;
let cluster;
beforeAll(async () => void (cluster = await Cluster.start(host)));

const HEAD =
  "apiVersion: orchctl.dev/v1\nkind: Task\nmetadata: {name: t}\nspec:\n  command: 'true'\n";
const steps = (...tasks) =>
  `apiVersion: orchctl.dev/v1\nkind: Pipeline\nmetadata: {name: p}\nspec:\n  tasks:\n${tasks.map((each) => `    - {command: x, ${each}}\n`).join("")}`;

describe("a bad file is refused at its line, and nothing of it is written", () => {
  test.each([
    [`${HEAD}  retrys: 2`, '10: spec.retrys: unknown field; did you mean "retries"?'],
    [`${HEAD}  retries: many`, "10: spec.retries: must be a whole number, not a string"],
    [
      `${HEAD}  resources:\n    requests: {memory: 64MB}`,
      '11: spec.resources.requests.memory: "64MB" is not a quantity',
    ],
    [
      `${HEAD}  env: {A: "\${{ secret.a }}" }`,
      "10: spec.env.A: ${{ secret.a }} is not a reference",
    ],
    [`${HEAD}  dependsOn: [t]`, "10: spec.dependsOn: makes a cycle: t -> t"],
    [
      steps("name: a, dependsOn: [c]", "name: b, dependsOn: [a]", "name: c, dependsOn: [b]"),
      "10: spec.tasks[0].dependsOn: makes a cycle: a -> c -> b -> a",
    ],
    [steps("name: a", "name: a"), '11: spec.tasks[1].name: "a" is used twice'],
    [
      steps("name: build", "name: b, dependsOn: [biuld]"),
      '11: spec.tasks[1].dependsOn[0]: there is no step "biuld"; did you mean "build"?',
    ],
    [
      steps("name: a", 'name: b, env: {X: "${{ tasks.a.outputs.k }}"}'),
      '11: spec.tasks[1].env.X: ${{ tasks.a.outputs.k }}: "b" does not depend on "a"',
    ],
    [
      steps("name: db, restartPolicy: Always", "name: b, dependsOn: [db]"),
      '11: spec.tasks[1].dependsOn[0]: "db" is a service, and never ends',
    ],
    [
      steps("name: a, matrix: {N: [x]}, env: {N: y}"),
      "10: spec.tasks[0].matrix.N: is also set by env",
    ],
    [steps("name: a, matrix: {a.b: [x]}"), "10: spec.tasks[0].env[a.b]: "],
    [
      JSON.stringify(deployment("d", { command: "x" }, { stableHostnames: true })),
      "5: spec.stableHostnames: needs an image",
    ],
    [
      JSON.stringify(service("s", { clusterIP: "10.1.1.1", ports: [{ port: 1 }] })),
      "5: spec.clusterIP: must be a free address in",
    ],
  ])("%#", async (bad, message) => {
    const file = host.file(
      "bad.yaml",
      `apiVersion: v1\nkind: ConfigMap\nmetadata: {name: innocent}\n---\n${bad}\n`,
    );
    const { code, stdout, stderr } = await cluster.try("apply", "-f", file);
    expect({ code, stdout }).toEqual({ code: 2, stdout: "" });
    expect(stderr).toContain(`error: ${file}:${message}`);
    expect(
      await cluster.client.find(ConfigMaps, { namespace: "default", name: "innocent" }),
    ).toBeUndefined();
  });
});

describe("apply", () => {
  test("removes what has left the file, and keeps what others have added", async () => {
    await cluster.apply([
      configMap("c", { a: "1", b: "2" }, { labels: { old: "x" } }),
      secret("s", { a: "1", b: "2" }),
    ]);
    await cluster.ctl("label", "configmap/c", "theirs=y");
    const next = [configMap("c", { a: "one" }), secret("s", { a: "new secret" })];
    expect(await cluster.apply(next, "--dry-run")).toBe(
      "secret/s configured (dry run)\nconfigmap/c configured (dry run)",
    );

    const diff = await cluster.spawn(["diff", "-f", "-"], {
      input: next.map((each) => JSON.stringify(each)).join("\n---\n"),
    }).done;
    expect(diff).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/\+ +a: "\*\*\* \(after\)"[^]*- +b: "2"\n\+ +a: one/),
    });
    expect(diff.stdout).not.toContain(btoa("new secret"));

    await cluster.apply(next);
    const [{ data, metadata }, changed] = (await cluster.json("get", "configmap/c", "secret/s"))
      .items;
    expect([data, metadata.labels, changed.data]).toEqual([
      { a: "one" },
      { theirs: "y" },
      { a: btoa("new secret") },
    ]);
    expect(
      await cluster.apply(await cluster.ctl("get", "configmap/c", "-o", "yaml"), "--dry-run"),
    ).toMatch(/^configmap\/c /);
  });

  test("prunes only its own set, never a Volume, and shows it first", async () => {
    await cluster.apply(
      [configMap("kept", {}), configMap("dropped", {}), volume("data", {})],
      "--set",
      "shop",
    );
    await cluster.apply(configMap("other", {}), "--set", "blog");
    expect(
      await cluster.apply(configMap("kept", {}), "--set", "shop", "--prune", "--dry-run"),
    ).toContain("configmap/dropped pruned (dry run)");
    expect(await cluster.tryApply(configMap("kept", {}), "--set", "shop", "--prune")).toMatchObject(
      {
        stdout: "configmap/kept unchanged\nconfigmap/dropped pruned\n",
        stderr: expect.stringContaining("volume/data"),
      },
    );
    expect(
      await cluster.ctl("get", "configmaps,volumes", "-l", "orchctl.dev/apply-set", "-o", "name"),
    ).toBe("configmap/kept\nconfigmap/other\nvolume/data");
    expect((await cluster.tryApply(configMap("kept", {}), "--prune")).code).toBe(2);
  });

  test("--wait gives up at its timeout, naming what it waited for", async () => {
    expect(
      await cluster.tryApply(task("endless", { command: IDLE }), "--timeout", "500ms"),
    ).toMatchObject({ code: 1, stderr: expect.stringMatching(/timed out.*task\/endless/) });
  });
});

describe("run", () => {
  const local = (name, content, ...flags) =>
    host.orchctl(["run", "-f", host.file(name, content), ...flags], { env: { MINE: "inherited" } });

  test("runs a task list locally by default, in the caller's folder and environment, with ids as written", async () => {
    const list = [
      { id: "Build_App", command: 'echo "$PWD $MINE"' },
      { id: "ship it!", command: "echo shipped; exit 1", retries: 1, dependsOn: ["Build_App"] },
    ];
    const { code, stdout, stderr } = await local("tasks.json", JSON.stringify(list)).done;
    expect(code).toBe(1);
    expect(stdout).toMatch(
      new RegExp(
        `^\\[Build_App\\] ${host.folder} inherited\n\\[ship it!\\] shipped\n\\[ship it!\\] shipped\n\nTASK[^]*ship it! +Failed`,
      ),
    );
    expect(stderr).toContain("No cluster is configured, so this runs locally.");
  });

  test("stops its tasks at Ctrl-C, and leaves nothing behind", async () => {
    const run = local("held.yaml", `- {id: a, command: "sleep 602 & echo $!; wait"}`);
    const [, pid] = await run.printed(/\[a\] (\d+)/);
    expect((await run.stop("SIGINT")).code).toBe(130);
    expect(isRunning(Number(pid), "sleep")).toBe(false);
    expect(readdirSync(host.folder).filter((name) => name.startsWith("orchctl-"))).toEqual([]);
  });

  test("does not wait for ever on what a local run can never have", async () => {
    const { code, stdout } = await local(
      "box.json",
      JSON.stringify(task("box", { image: "busybox" })),
    ).done;
    expect([code, stdout]).toEqual([
      1,
      expect.stringMatching(/Docker is not reachable.*Start Docker/),
    ]);
  });

  test("on a cluster makes exactly one Run each time, with its variables", async () => {
    const file = host.file(
      "greet.json",
      JSON.stringify(
        pipeline("greet", {
          variables: { WHO: "nobody" },
          tasks: [{ name: "a", command: "echo $WHO" }],
        }),
      ),
    );
    expect(await cluster.ctl("run", "-f", file, "--var", "WHO=you")).toMatch(
      /^\[a\] you\n[^]*run\/greet-1 completed/,
    );
    expect(await cluster.ctl("run", "-f", file)).toMatch(
      /^\[a\] nobody\n[^]*run\/greet-2 completed/,
    );
  });

  test("starts one task by name", async () => {
    expect(
      await cluster.ctl("run", "solo", "-e", "A=b", "--wait", "--", "sh", "-c", "echo $A"),
    ).toMatch(/^\[solo\] b\n/);
  });
});

describe("objects", () => {
  test("are printed in each format, and YAML survives any reader", async () => {
    const data = {
      no: "no",
      time: "22:22",
      zero: "0644",
      day: "2020-01-01",
      escape: "\u001b[2J\u009b",
    };
    await cluster.apply([configMap("odd", data), task("shown", { command: "true" })], "--wait");
    const yaml = await cluster.ctl("get", "cm", "odd", "-o", "yaml");
    for (const version of ["1.1", "1.2"] as const) {
      expect(parse(yaml, { version }).data).toEqual(data);
    }
    expect(await cluster.ctl("describe", "cm/odd")).not.toMatch(/[^\P{Cc}\n]/u);
    expect(
      await cluster.ctl(
        "get",
        "tasks",
        "--field-selector",
        "metadata.name=shown",
        "-o",
        'jsonpath={range .items[*]}{.metadata.name}{"="}{.status.conditions[?(@.type=="Scheduled")].status}{end}',
      ),
    ).toBe("shown=True");
    expect(await cluster.ctl("-n", "default", "get", "tasks", "-A", "-o", "wide")).toMatch(
      /^NAMESPACE +NAME +PHASE .* EXIT[^]*default +shown +Completed/,
    );
    expect(await cluster.try("get", "taks")).toMatchObject({
      code: 2,
      stderr: expect.stringContaining("did you mean"),
    });
  });

  test("are listed with numbers in their order, whatever the YAML library's debugging variables say", async () => {
    await cluster.apply(["n-10", "n-9", "n-100"].map((name) => configMap(name, {})));
    const env = { LOG_TOKENS: "1", LOG_STREAM: "1" };
    const listed = await cluster.spawn(["get", "configmaps"], { env }).output();
    expect(listed.match(/^(NAME|n-\d+)/gm)).toEqual(["NAME", "n-9", "n-10", "n-100"]);
    expect(listed).not.toContain(cluster.access.token);
  });

  test("are created from flags and files, and edited", async () => {
    await cluster.ctl("create", "namespace", "team");
    await cluster.ctl(
      "create",
      "configmap",
      "made",
      "-n",
      "team",
      "--from-literal",
      "a=1",
      "--from-file",
      host.file("blob", Buffer.of(255, 0)),
    );
    await cluster.ctl(
      "create",
      "secret",
      "generic",
      "made",
      "-n",
      "team",
      "--from-literal",
      "a=b=c",
    );
    expect(await cluster.ctl("describe", "secret/made", "-n", "team")).toContain("a: 3 bytes");
    const edit = (script) =>
      cluster.spawn(["edit", "cm/made", "-n", "team"], { env: { EDITOR: `sed -i '${script}'` } })
        .done;
    expect(await edit("s/^data:/dato:/")).toMatchObject({
      code: 2,
      stderr: expect.stringMatching(/yaml:\d+: dato: unknown field[^]*Your edit is in/),
    });
    expect((await edit('s/a: "1"/a: 1.10/')).stdout).toBe("configmap/made edited\n");
    expect(await cluster.json("get", "cm/made", "-n", "team")).toMatchObject({
      data: { a: "1.10" },
      binaryData: { blob: "/wA=" },
    });
  });

  test("are deleted with kubectl's spellings of --dry-run and --wait, before their names", async () => {
    const names = ["--wait", "--wait=true", "--wait=false", "--no-wait"].map((flag, i) => [
      flag,
      `doomed-${i}`,
    ]);
    await cluster.apply(names.map(([, name]) => configMap(name, {})));
    for (const flag of ["--dry-run", "--dry-run=client", "--dry-run=server"]) {
      expect(await cluster.ctl("delete", flag, "cm", "doomed-0")).toBe(
        "configmap/doomed-0 deleted (dry run)",
      );
    }
    for (const [flag, name] of names) {
      expect(await cluster.ctl("delete", flag, "cm", name)).toBe(`configmap/${name} deleted`);
    }
  });

  test("that are named are not also selected, since the selector would be passed over", async () => {
    const file = host.file("named.json", JSON.stringify(configMap("named", {})));
    await cluster.ctl("apply", "-f", file);
    for (const args of [
      ["delete", "cm/named", "-l", "a=b"],
      ["delete", "-f", file, "-l", "a=b"],
      ["get", "cm", "named", "-A"],
    ]) {
      expect(await cluster.try(...args)).toMatchObject({
        code: 2,
        stderr: expect.stringContaining("selects from a whole kind"),
      });
    }
    expect(await cluster.ctl("delete", "cm/named")).toBe("configmap/named deleted");
  });

  test("that never appear are named as missing by wait", async () => {
    expect((await cluster.try("wait", "task/absent", "--timeout", "300ms")).stderr).toContain(
      "task/absent does not exist",
    );
  });

  test("whose deletion hangs say what it waits for, and --force ends it", async () => {
    await cluster.apply(configMap("held", {}, { finalizers: ["example.com/hold"] }));
    expect(await cluster.try("delete", "cm/held", "--timeout", "300ms")).toMatchObject({
      code: 1,
      stderr: expect.stringMatching(/finalizer example\.com\/hold.*--force/),
    });
    await cluster.ctl("delete", "cm/held", "--force");
    expect((await cluster.try("get", "cm/held")).code).toBe(1);
  });
});

describe("help", () => {
  test("explain describes a field without a server, and gives editors a schema that tells good from bad", async () => {
    expect(await host.orchctl(["explain", "pipeline.spec.tasks.backoff"]).output()).toMatch(
      /resetAfter <string>/,
    );
    const validate = new Ajv({ strict: false }).compile(
      JSON.parse(await host.orchctl(["explain", "-o", "json-schema"]).output()),
    );
    expect([
      validate(task("t", { command: "x", env: { N: 1 } })),
      validate(task("t", { comand: "x" })),
    ]).toEqual([true, false]);
  });

  test("completion offers commands, flags and names in bash", async () => {
    await cluster.apply(task("offered", { command: "true" }));
    const complete = (...words) => cluster.ctl("completion", "bash", "--words", "--", ...words);
    expect(
      await Promise.all([
        complete("rollo"),
        complete("logs", "--ta"),
        complete("get", "task/off"),
        complete("rollout", "u"),
        complete("delete", "--dry"),
      ]),
    ).toEqual(["rollout", "--tail", "task/offered", "undo", "--dry-run"]);
    expect(
      await host.run(
        "bash",
        "-c",
        `${await cluster.ctl("completion", "bash")}; complete -p orchctl`,
      ),
    ).toContain("_orchctl");
  });

  test("every command can be defined, with no flag given twice", async () => {
    const { Command } = await import("commander");
    for (const [name, { load }] of Object.entries(COMMANDS)) {
      const command = new Command(name);
      (await load()).define(command);
      expect(command.helpInformation()).toContain(`Usage: ${name}`);
    }
    expect((await host.orchctl(["get", "tasks", "--nonsense"]).done).code).toBe(2);
  });

  test("top, version and doctor report on the cluster", async () => {
    expect(await cluster.ctl("top", "nodes")).toMatch(/local +\d+m +\d+% +[\d.]+[MG]i +\d+%/);
    expect(await cluster.ctl("version")).toMatch(/^orchctl (\S+)\nserver \1$/);
    const { code, stdout } = await cluster.try("doctor", "--data-dir", cluster.server.dataDir);
    expect(code).toBe(1);
    for (const line of [
      /fail docker .*Start Docker/,
      /disk .* free in/,
      /ok +agent/,
      /ok +server/,
      /ok +certificate/,
      /ok +clock/,
    ]) {
      expect(stdout).toMatch(line);
    }
  });
});
