import { rmSync } from "node:fs";
import { join } from "node:path";
import type { Daemon } from "../lab/cluster.ts";
import type { EtcdMember } from "../lab/etcd.ts";
import type { Machine } from "../lab/fleet.ts";

/** One host, and everything that runs on it. */
export interface Site extends Machine {
  etcd: EtcdMember;
  server: Daemon;
  agent: Daemon;
}

/** Breaks something, and returns what mends it. Whatever is left dead is started again afterwards. */
export type Fault = (site: Site) => Promise<(() => unknown) | undefined>;

function pause(target: (site: Site) => { signal(name: NodeJS.Signals): void }): Fault {
  return async (site) => {
    target(site).signal("SIGSTOP");
    return () => target(site).signal("SIGCONT");
  };
}

function kill(...targets: ("etcd" | "server" | "agent")[]): Fault {
  return async (site) => {
    await Promise.all(targets.map((target) => site[target].stop("SIGKILL")));
    return undefined;
  };
}

export const FAULTS: Record<string, Fault> = {
  "kill the server": kill("server"),
  "kill the agent": kill("agent"),
  "kill the etcd member": kill("etcd"),
  "kill all three": kill("etcd", "server", "agent"),
  "pause the server": pause(({ server }) => server.child),
  "pause the agent": pause(({ agent }) => agent.child),
  "pause the etcd member": pause(({ etcd }) => etcd),
  async "cut the network"({ host }) {
    await host.lab.setLink(host, "cut");
    return () => host.lab.setLink(host, "healed");
  },
  async "restart Docker"({ docker }) {
    await docker.stop();
    return () => docker.start();
  },
  async "fill the disk"({ host }) {
    // It fails when the disk is full, which is the point.
    await host.start(["sh", "-c", "head -c 3000000000 /dev/zero >filler"]).done;
    return () => rmSync(join(host.folder, "filler"));
  },
};

/** What systemd would do. Returns the last words of each that had died without being killed. */
export async function restart({ etcd, server, agent }: Site): Promise<string[]> {
  const dead = [server, agent].filter(({ child }) => !child.running);
  const lastWords = dead
    .filter(({ child }) => child.process.signalCode !== "SIGKILL")
    .map(({ child }) => child.stderr.slice(-1500));
  if (!etcd.running) await etcd.start();
  await Promise.all(dead.map((daemon) => daemon.start()));
  return lastWords;
}
