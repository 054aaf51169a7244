import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync } from "node:fs";
import { join } from "node:path";
import { ShimClient } from "../../controllers/node/runtime/process/shim-client.ts";
import { readStatus } from "../../controllers/node/runtime/process/status-file.ts";
import { systemClock } from "../../system/clock.ts";
import { Cluster } from "../lab/cluster.ts";
import { chain, pipeline, task } from "../lab/manifests.ts";
import { Needs } from "../needs.ts";
import { type Bench, compare, seconds, verdict } from "./measure.ts";

const NO_OP = { command: ["/bin/true"] };

/** The first release's way to start a process that outlives its agent: a shell, and `split` for its output. */
const SHELL_SHIM = `echo $$ >"$1/pid"; { /bin/true 2>&1; echo $? >"$1/exit"; } | exec split - "$1/out."`;

async function shellShims(steps: number, folder: string): Promise<void> {
  for (let i = 0; i < steps; i++) {
    const args = ["-c", SHELL_SHIM, "shim", mkdtempSync(join(folder, "shim-"))];
    await once(spawn("/bin/sh", args, { detached: true, stdio: "ignore" }), "exit");
  }
}

/** What it takes to start processes and keep their output and exit codes, with nothing else of orchctl. */
async function shimAlone(steps: number, parent: string): Promise<void> {
  const shim = new ShimClient(systemClock);
  const { signal } = new AbortController();
  for (let i = 0; i < steps; i++) {
    const folder = mkdtempSync(join(parent, "shim-"));
    await shim.start({ folder, argv: NO_OP.command, cwd: folder, env: {}, maxDrainMs: 0 });
    while (readStatus(folder)?.closed !== true) await shim.nextChange(folder, 100, signal);
  }
}

/** A chain of no-op processes, from the command's start to its exit. */
export const processes: Bench = {
  needs: [],
  async run({ local }, rounds) {
    const steps = 100;
    const cluster = await Cluster.start(local);
    const median = await compare(rounds, "s", {
      "shell loop": () =>
        seconds(() => local.run("sh", "-ec", `for i in $(seq ${steps}); do /bin/true; done`)),
      "a shell and split for each": () => seconds(() => shellShims(steps, local.folder)),
      "the shim alone": () => seconds(() => shimAlone(steps, local.folder)),
      orchctl: (round) =>
        seconds(() =>
          cluster.apply(pipeline(`chain${round}`, { tasks: chain(steps, () => NO_OP) }), "--wait"),
        ),
    });
    verdict(
      "the shim, against a shell and split",
      median("the shim alone") / median("a shell and split for each"),
      { atMost: 1 },
    );
    const added = median("orchctl") - median("shell loop");
    verdict("time added, in the shell loop's steps", added / median("shell loop"), { atMost: 20 });
  },
};

/** Whether a task costs more in a large pipeline. Each sample has a new server. */
export const pipelines: Bench = {
  needs: [],
  async run({ local }, rounds) {
    for (const [shape, fields] of Object.entries({ wide: { dependsOn: undefined }, chained: {} })) {
      const msPerTask = (size: number) => async (): Promise<number> => {
        const cluster = await Cluster.start(local);
        const took = await seconds(() =>
          cluster.apply(
            pipeline("big", { tasks: chain(size, () => ({ ...NO_OP, ...fields })) }),
            "--wait",
          ),
        );
        await cluster.server.stop();
        return (took * 1000) / size;
      };
      const median = await compare(rounds, `ms a task, ${shape}`, {
        "500 tasks": msPerTask(500),
        "5,000 tasks": msPerTask(5000),
      });
      verdict(`growth of a task's cost, ${shape}`, median("5,000 tasks") / median("500 tasks"), {
        atMost: 1.5,
      });
    }
  },
};

/** The command's start-up. The lab's environment has no NODE_EXTRA_CA_CERTS. */
export const command: Bench = {
  needs: [Needs.kubectl],
  async run({ local }, rounds) {
    const cluster = await Cluster.start(local);
    await cluster.apply(
      ["a", "b", "c"].map((name) => task(name, NO_OP)),
      "--wait",
    );
    const kubectl = ["kubectl", "--kubeconfig", cluster.kubeconfig, "get", "tasks"];
    // It keeps what it learns of the API on disk.
    await local.run(...kubectl);
    const median = await compare(rounds * 15, "s", {
      "node -e 0": () => seconds(() => local.run(process.execPath, "-e", "0")),
      "kubectl get tasks": () => seconds(() => local.run(...kubectl)),
      "orchctl get tasks": () => seconds(() => cluster.ctl("get", "tasks")),
    });
    verdict("times kubectl's", median("orchctl get tasks") / median("kubectl get tasks"), {
      atMost: 1.3,
    });
  },
};
