import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import { Cluster } from "../lab/cluster.ts";
import { formCluster, startMachines } from "../lab/fleet.ts";
import { chain, pipeline } from "../lab/manifests.ts";
import { DOCKER_HOST_NEEDS } from "../needs.ts";
import { type Bench, cpuSecondsOf, memoryOf, report, verdict } from "./measure.ts";

/** Within this time V8 has given back what starting took. */
const IDLE_SECONDS = 60;

export const idle: Bench = {
  needs: DOCKER_HOST_NEEDS,
  async run(lab) {
    const { agents } = await formCluster(await startMachines(lab, 2));
    await delay(IDLE_SECONDS * 1000);
    const before = Object.values(agents).map(({ child }) => ({ child, cpu: cpuSecondsOf(child) }));
    await delay(IDLE_SECONDS * 1000);
    for (const [i, { child, cpu }] of before.entries()) {
      const [who, megabytes] = i === 0 ? ["server with its agent", 130] : ["agent alone", 90];
      verdict(`MB resident, ${who}`, memoryOf(child), { atMost: megabytes });
      verdict(`% of a core, ${who}`, ((cpuSecondsOf(child) - cpu) * 100) / IDLE_SECONDS, {
        atMost: 1,
      });
    }
  },
};

/** 1 GiB goes from a task to the server, and from there to the next task. */
export const artifact: Bench = {
  needs: [],
  async run({ local }) {
    const cluster = await Cluster.start(local, { flags: ["--no-agent"] });
    const agent = await cluster.addNode(local);
    const move = (name: string, bytes: number): Promise<string> => {
      const make = {
        name: "make",
        command: `head -c ${bytes} /dev/urandom >big`,
        artifacts: [{ name: "big", path: "big" }],
      };
      const use = {
        name: "use",
        dependsOn: ["make"],
        fetch: [{ from: "make", name: "big" }],
        command: `test $(wc -c <big) = ${bytes}`,
      };
      return cluster.apply(pipeline(name, { tasks: [make, use] }), "--wait");
    };
    await move("small", 1);
    const before = Object.entries({ server: cluster.server, agent }).map(([who, { child }]) => ({
      who,
      child,
      resident: memoryOf(child),
    }));
    await move("large", 2 ** 30);
    for (const { who, child, resident } of before) {
      verdict(`MB added to the ${who}`, memoryOf(child, "VmHWM") - resident, { atMost: 100 });
    }
  },
};

/** 50,000 real process tasks, as 100 Runs of 500 of which two are kept. */
export const soak: Bench = {
  needs: [],
  async run({ local }) {
    const cluster = await Cluster.start(local, { flags: ["--compact-every", "20s"] });
    await cluster.apply(
      pipeline("soak", {
        trigger: "Manual",
        keepRuns: 2,
        tasks: chain(500, () => ({ command: ["/bin/true"], dependsOn: undefined })),
      }),
    );

    const { dataDir } = cluster.server;
    const tenths: { memory: number; store: number }[] = [];
    for (let tenth = 1; tenth <= 10; tenth++) {
      const samples = { memory: new Array<number>(), store: new Array<number>() };
      for (let run = 0; run < 10; run++) {
        await cluster.ctl("start", "soak", "--wait");
        samples.memory.push(memoryOf(cluster.server.child));
        samples.store.push(statSync(join(dataDir, "store.db")).size / 1e6);
      }
      const upTo = `up to task ${tenth * 5000}`;
      report(
        `yet to be cleared up, ${upTo}`,
        [readdirSync(join(dataDir, "agent/tasks")).length],
        "tasks",
      );
      tenths.push({
        memory: report(`resident, ${upTo}`, samples.memory, "MB"),
        store: report(`store, ${upTo}`, samples.store, "MB"),
      });
    }
    for (const what of ["memory", "store"] as const) {
      verdict(
        `${what} at the end over ${what} halfway`,
        Number(tenths[9]?.[what]) / Number(tenths[4]?.[what]),
        { atMost: 1.15 },
      );
    }
  },
};
