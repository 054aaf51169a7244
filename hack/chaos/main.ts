import { writeFileSync } from "node:fs";
import { setTimeout as delay } from "node:timers/promises";
import { parseArgs } from "node:util";
import { millis } from "../../api/schema/units.ts";
import { interruption } from "../../cli/exit.ts";
import { command } from "../../system/command.ts";
import { withBackground } from "../../system/lifetime.ts";
import { importDebian } from "../lab/debian.ts";
import { Docker } from "../lab/docker.ts";
import type { Machine } from "../lab/fleet.ts";
import { startControlPlane } from "../lab/ha.ts";
import { Lab } from "../lab/lab.ts";
import { startPebble } from "../lab/pebble.ts";
import { DOCKER_HOST_NEEDS, Needs, requireNeeds } from "../needs.ts";
import { seeded } from "../random.ts";
import { FAULTS, restart, type Site } from "./faults.ts";
import { violationsIn } from "./history.ts";
import { explain, type Outage } from "./report.ts";
import { Shop } from "./shop.ts";
import { Workload } from "./workload.ts";

// Breaks a real three-host cluster at random for a while, then checks all that its users were told.

const { values: options } = parseArgs({
  options: {
    for: { type: "string", default: "5m" },
    seed: { type: "string", default: "1" },
    history: { type: "string" },
    fault: { type: "string", multiple: true },
  },
});

/** Each host's files are on a small disk of its own, so that it can be filled. */
async function startMachine(lab: Lab, name: string): Promise<Machine> {
  const host = await lab.host(name);
  await command("mount", ["-t", "tmpfs", "-o", "size=2500m", "tmpfs", host.folder]);
  lab.defer(() => command("umount", ["--lazy", host.folder]));
  return { host, docker: await Docker.on(host) };
}

/** Returns what went wrong besides the history. */
async function injectFaults(
  sites: readonly Site[],
  shop: Shop,
  outages: Outage[],
  signal: AbortSignal,
): Promise<string[]> {
  const random = seeded(Number(options.seed));
  const faults = Object.entries(FAULTS).filter(([name]) => options.fault?.includes(name) ?? true);
  const crashes: string[] = [];
  for (
    const began = performance.now();
    performance.now() - began < millis(options.for) && !signal.aborted;
    await delay(2000 + random() * 6000)
  ) {
    const [site, [name, fault] = []] = [
      sites[Math.floor(random() * sites.length)],
      faults[Math.floor(random() * faults.length)],
    ];
    const forMs = 1000 + random() * 15_000;
    if (site === undefined || fault === undefined) break;
    console.log(
      `${Math.round((performance.now() - began) / 1000)}s ${site.host.name}: ${name}, for ${Math.round(forMs / 1000)}s`,
    );
    const [place, from] = [`on ${site.host.name}, with ${await shop.placement()}`, Date.now()];
    const mend = await fault(site);
    await delay(forMs);
    await mend?.();
    for (const lastWords of (await Promise.all(sites.map(restart))).flat()) {
      crashes.push(`a process exited by itself after "${name}":\n${lastWords}`);
      console.log(crashes.at(-1));
    }
    await shop.recovery();
    outages.push({ fault: name ?? "", place, from, to: Date.now() });
    const failed = shop.failures.filter(({ to }) => to >= from).length;
    if (failed > 0) {
      console.log(
        `  ${failed} failures, and the site was back after ${Math.round((Date.now() - from) / 1000)}s`,
      );
    }
  }
  return crashes;
}

requireNeeds([
  ...DOCKER_HOST_NEEDS,
  Needs.etcd,
  Needs.openssl,
  Needs.pebble,
  Needs.restic,
  Needs.mmdebstrap,
]);
const lab = new Lab();
try {
  const machines = [
    await startMachine(lab, "h1"),
    await startMachine(lab, "h2"),
    await startMachine(lab, "h3"),
  ];
  await importDebian(machines.map(({ docker }) => docker));
  const pebble = await startPebble(await lab.host("ca"), {
    address: machines[0]?.host.address ?? "",
  });
  const plane = await startControlPlane(
    machines.map(({ host }) => host),
    ["--compact-every", "1m", ...pebble.flags],
  );
  const sites = machines.flatMap((machine, i) => {
    const [etcd, cluster, agent] = [plane.etcd[i], plane.servers[i], plane.agents[i]];
    return etcd && cluster && agent ? [{ ...machine, etcd, server: cluster.server, agent }] : [];
  });
  const workload = new Workload(plane, sites, lab.folder);
  const shop = new Shop(plane, await lab.host("laptop"), pebble.root);
  await workload.setUp();
  await shop.setUp();

  const outages: Outage[] = [];
  const violations = await withBackground(
    [...workload.watchers, ...shop.watchers],
    interruption(),
    async (signal) => {
      const crashes = await withBackground([...workload.users, ...shop.users], signal, (stop) =>
        injectFaults(sites, shop, outages, stop),
      );
      const ofShop = await shop.finish();
      const history = await workload.finish();
      if (options.history !== undefined) writeFileSync(options.history, JSON.stringify(history));
      const completed = Object.values(history.runs).filter((phase) => phase === "Completed").length;
      console.log(
        `${history.increments.length} acknowledged writes, ${history.unknown} of unknown outcome, ${history.watchers.flat().length} watch events.`,
      );
      console.log(
        `${history.steps.filter((line) => line.endsWith("start")).length} starts in ${Object.keys(history.runs).length} Runs, of which ${completed} completed.`,
      );
      const report = explain([...(await workload.failures()), ...shop.failures], outages);
      console.log([`${outages.length} faults. What failed:`, ...report.lines].join("\n"));
      return [...crashes, ...ofShop, ...report.violations, ...violationsIn(history)];
    },
  );
  console.log(
    violations.length === 0
      ? "The history holds."
      : violations.map((violation) => `VIOLATION: ${violation}`).join("\n"),
  );
  process.exitCode = Number(violations.length > 0);
} catch (error) {
  console.error(error);
  process.exitCode = 1;
} finally {
  await lab.close();
}
process.exit();
