import { existsSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import { Cluster, pipeline, secret, task, until, useLab } from "../support/lab.ts";

const lab = useLab();
let cluster;
beforeAll(async () => void (cluster = await Cluster.start(lab.local)));

test("a script's child finishes its clean-up after a timeout", async () => {
  const child = `trap "echo releasing; sleep 2; echo released; exit 1" TERM; while :; do sleep 0.1; done`;
  await cluster.tryApply(
    task("lock", {
      timeout: "1s",
      terminationGracePeriodSeconds: 60,
      command: `sh -c '${child}' 2>/dev/null\necho next`,
    }),
    "--wait",
  );
  expect([(await cluster.task("lock")).status.reason, await cluster.ctl("logs", "lock")]).toEqual([
    "Timeout",
    "releasing\nreleased",
  ]);
});

test("a script that logs through a filter keeps its last lines", async () => {
  const filters = {
    tee: "tee build.log",
    loop: 'while read -r line; do echo "$(echo "$line")"; done',
  };
  const tasks = Object.entries(filters).map(([name, filter]) => ({
    name,
    matrix: { N: ["1", "2", "3", "4", "5"] },
    command: ["bash", "-c", `exec > >(${filter}) 2>&1; seq 20; echo the real error; exit 1`],
  }));
  await cluster.tryApply(pipeline("filtered", { tasks }), "--wait");
  expect((await cluster.ctl("logs", "run/filtered-1")).match(/the real error/g)).toHaveLength(10);
});

test("a process keeps printing, and its exit code is kept, while no agent runs", async () => {
  const go = `${lab.local.folder}/go`;
  await cluster.apply(
    task("alone", {
      command: `echo up; until [ -e ${go} ]; do sleep 0.05; done; seq 100000; touch ${go}.done; exit 4`,
    }),
  );
  await until("it has started", () => cluster.ctl("logs", "alone"));
  await cluster.server.stop("SIGKILL");
  lab.local.file("go", "");
  await until("it has printed it all", () => existsSync(`${go}.done`));
  await cluster.server.start();
  expect((await cluster.task("alone", "Failed")).status.exitCode).toBe(4);
  expect(await cluster.ctl("logs", "alone", "--tail", "1")).toBe("100000");
});

test("only the secrets that a step was given are masked, and a changed output is reported", async () => {
  const env = { PASSWORD: "${{ secrets.db.password }}" };
  const said = await cluster.apply(
    [
      secret("db", { username: "postgres", password: "made-up-pass", port: "5432" }),
      pipeline("outputs", {
        tasks: [
          {
            name: "pick",
            env,
            command:
              'printf "image=postgres:16\\nbuild=154321\\nurl=db://$PASSWORD\\n" >"$ORCH_OUTPUT"',
          },
        ],
      }),
    ],
    "--wait",
  );
  expect((await cluster.task("outputs-1.pick")).status).toMatchObject({
    outputs: { image: "postgres:16", build: "154321", url: "db://***" },
    maskedOutputs: ["url"],
  });
  expect(said).toContain("a secret was masked as *** in output pick.url");
  await expect
    .poll(() => cluster.ctl("events", "--for", "task/outputs-1.pick"))
    .toContain("OutputMasked");
});

test("a secret of several lines is masked, quoted or not, whole or line by line", async () => {
  const values = {
    PEM: "-----BEGIN KEY-----\nAAAAmadeupmadeupmadeup\nc2hvcnRlbmQ=\n-----END KEY-----\n",
    JSON: '{\n  "a": [\n    "made-up-token"\n  ]\n}\n',
    NETRC: "machine example\npassword hunter22\npin 99887766\n",
  };
  const command =
    'for each in "$PEM" "$JSON" "$NETRC"; do echo $each; echo "$each" | sed "s/^/> /"; done; echo "[{a,b}] plain }"';
  await cluster.apply(
    [
      secret("multi", values),
      task("multi", { envFrom: [{ secretRef: { name: "multi" } }], command }),
    ],
    "--wait",
  );
  const log = await cluster.ctl("logs", "multi");
  expect(log).not.toMatch(/madeup|c2hv|token|hunter|9988/);
  expect(log).toContain("[{a,b}] plain }");
});
