import { join } from "node:path";
import { setTimeout as delay } from "node:timers/promises";
import Dockerode from "dockerode";
import { mapValues } from "../../system/json.ts";
import { until } from "../lab/child.ts";
import type { Cluster } from "../lab/cluster.ts";
import { formCluster, type Machine, startMachines } from "../lab/fleet.ts";
import { deployment, IDLE } from "../lab/manifests.ts";
import { DOCKER_HOST_NEEDS } from "../needs.ts";
import { type Bench, compare, seconds, verdict } from "./measure.ts";
import { atOnce } from "./simulated-nodes.ts";

// Both orchestrators run with their defaults on the same engines, and are judged by what the engines report.

const COMMAND = ["sh", "-c", IDLE];
const PATIENCE_MS = 180_000;

interface Orchestrator {
  deploy(replicas: number): Promise<unknown>;
  remove(): Promise<unknown>;
}

function orchctl(cluster: Cluster): Orchestrator {
  return {
    deploy: (count) =>
      cluster.apply(
        deployment(
          "work",
          { image: "busybox", command: COMMAND, nodeSelector: { worker: "yes" } },
          { replicas: count },
        ),
      ),
    remove: () => cluster.ctl("delete", "deployment/work"),
  };
}

/** Returns a function that gives services with further flags. */
async function formSwarm([manager, ...workers]: readonly Machine[]): Promise<
  (...flags: string[]) => Orchestrator
> {
  if (manager === undefined) throw new Error("a swarm needs a machine");
  await manager.docker.run("swarm", "init", "--advertise-addr", manager.host.address);
  const token = await manager.docker.run("swarm", "join-token", "--quiet", "worker");
  for (const { docker } of workers) {
    await docker.run("swarm", "join", "--token", token, manager.host.address);
  }
  const where = workers.length > 0 ? ["--constraint", "node.role==worker"] : [];
  return (...flags) => ({
    deploy: (count) =>
      manager.docker.run(
        "service",
        "create",
        "--detach",
        "--no-resolve-image",
        "--name",
        "work",
        "--replicas",
        String(count),
        ...where,
        ...flags,
        "busybox",
        ...COMMAND,
      ),
    remove: () => manager.docker.run("service", "rm", "work"),
  });
}

/** The least that any orchestrator could take whose containers have names: it only starts them. */
async function bareEngine([machine]: readonly Machine[]): Promise<Orchestrator> {
  if (machine === undefined) throw new Error("this needs a machine");
  const engine = new Dockerode({ socketPath: join(machine.host.folder, "docker.sock") });
  await machine.docker.run("network", "create", "bare");
  const options = { Image: "busybox", Cmd: COMMAND, HostConfig: { NetworkMode: "bare" } };
  return {
    deploy: (count) =>
      atOnce(8, count, async () => (await engine.createContainer(options)).start()),
    remove: async () => machine.docker.run("rm", "--force", ...(await runningOn(machine))),
  };
}

/** The ids of the workload's running containers. */
async function runningOn({ host }: Machine): Promise<string[]> {
  const engine = new Dockerode({ socketPath: join(host.folder, "docker.sock") });
  return (await engine.listContainers())
    .filter(({ Command }) => Command.includes(IDLE))
    .map(({ Id }) => Id);
}

/** Looks less often than `until` would, since listing is work for the engine that is being timed. */
function awaitRunning(
  machines: readonly Machine[],
  wanted: (ids: string[]) => boolean,
): Promise<string[]> {
  return until(
    "the containers are as wanted",
    async () => {
      await delay(50);
      const ids = (await Promise.all(machines.map(runningOn))).flat();
      return wanted(ids) && ids;
    },
    PATIENCE_MS,
  );
}

async function clear(orchestrator: Orchestrator, machines: readonly Machine[]): Promise<void> {
  await orchestrator.remove();
  await awaitRunning(machines, (ids) => ids.length === 0);
  await until(
    "the engines are empty",
    async () =>
      (
        await Promise.all(
          machines.map(({ docker }) => docker.containers("--all", "--filter", "ancestor=busybox")),
        )
      ).flat().length === 0,
    PATIENCE_MS,
  );
}

async function against(
  rounds: number,
  [what, atMost, baseline = "Swarm"]: [what: string, atMost: number, baseline?: string],
  contenders: { orchctl: Orchestrator } & Record<string, Orchestrator>,
  sample: (orchestrator: Orchestrator) => Promise<number>,
): Promise<void> {
  const median = await compare(
    rounds,
    "s",
    mapValues(contenders, (each) => () => sample(each)),
  );
  verdict(`${what}, against ${baseline}`, median("orchctl") / median(baseline), { atMost });
}

export const replicas: Bench = {
  needs: DOCKER_HOST_NEEDS,
  async run(lab, rounds) {
    const machines = await startMachines(lab, 1);
    const { cluster } = await formCluster(machines, ["--labels", "worker=yes"]);
    const swarm = await formSwarm(machines);
    const both = { Swarm: swarm(), orchctl: orchctl(cluster) };
    // By default Swarm's containers have no names and cannot reach other nodes. Ours always can.
    await machines[0]?.docker.run("network", "create", "--driver", "overlay", "mesh");
    const onOverlay = "Swarm on an overlay network";
    const all = {
      ...both,
      [onOverlay]: swarm("--network", "mesh", "--endpoint-mode", "dnsrr"),
      "dockerode on a bridge of its own": await bareEngine(machines),
    };

    await against(rounds, ["30 replicas running", 0.8, onOverlay], all, (orchestrator) =>
      seconds(() =>
        Promise.all([orchestrator.deploy(30), awaitRunning(machines, (ids) => ids.length === 30)]),
      ).finally(() => clear(orchestrator, machines)),
    );
    await against(rounds, ["a killed container back", 0.2], both, async (orchestrator) => {
      await orchestrator.deploy(1);
      const [victim = ""] = await awaitRunning(machines, (ids) => ids.length === 1);
      await machines[0]?.docker.run("kill", victim);
      return seconds(() =>
        awaitRunning(machines, (ids) => ids.some((id) => id !== victim)),
      ).finally(() => clear(orchestrator, machines));
    });
  },
};

export const nodeLoss: Bench = {
  needs: DOCKER_HOST_NEEDS,
  async run(lab, rounds) {
    const machines = await startMachines(lab, 3);
    const workers = machines.slice(1);
    const { cluster } = await formCluster(machines);
    for (const { host } of workers) await cluster.ctl("label", `node/${host.name}`, "worker=yes");
    const both = { Swarm: (await formSwarm(machines))(), orchctl: orchctl(cluster) };

    await against(rounds, ["a lost node's task replaced", 0.6], both, async (orchestrator) => {
      await orchestrator.deploy(1);
      await awaitRunning(workers, (ids) => ids.length === 1);
      const counts = await Promise.all(workers.map(runningOn));
      const [lost, spare] = counts[0]?.length === 1 ? workers : workers.toReversed();
      if (lost === undefined || spare === undefined) throw new Error("this needs two workers");
      await lab.setLink(lost.host, "cut");
      const took = await seconds(() => awaitRunning([spare], (ids) => ids.length === 1));
      await lab.setLink(lost.host, "healed");
      await cluster.awaitNode(lost.host.name);
      await until(
        "Swarm has its nodes back",
        async () => !(await machines[0]?.docker.run("node", "ls"))?.includes("Down"),
      );
      await clear(orchestrator, workers);
      return took;
    });
  },
};
