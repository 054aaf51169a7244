// The loops that run once in a cluster. Each watches objects through the API and writes back, and
// none calls another.

import { type Runnable, runAll } from "../../system/lifetime.ts";
import { runBackups } from "./backup/backups.ts";
import { runCertificates } from "./certificate/certificates.ts";
import type { AcmeSettings } from "./certificate/settings.ts";
import { runDaemonSets } from "./daemonset/daemon-sets.ts";
import { runDeployments } from "./deployment/deployments.ts";
import { runEndpoints } from "./endpoints/endpoints.ts";
import { runGarbageCollector } from "./gc/gc.ts";
import type { Context, Loop } from "../loop/context.ts";
import { whileLeading } from "../loop/leadership.ts";
import { runImages } from "./image/images.ts";
import type { LoopName } from "./loop-names.ts";
import { runNodes } from "./node-lifecycle/nodes.ts";
import { type LinkTo, runNotifiers } from "./notifier/notifiers.ts";
import { runPipelines } from "./pipeline/pipelines.ts";
import { runRuns } from "./pipeline/runs.ts";
import { runReleases } from "./release/releases.ts";
import { runScheduler } from "./scheduler/scheduler.ts";

export interface LoopSettings {
  names: readonly LoopName[];
  identity: string;
  leaseSeconds: (loop: LoopName) => number;
  nodeGraceMs: number;
  /** Without it, this process leaves certificates to others. */
  acme?: AcmeSettings;
  /** Without it, as in a throwaway cluster, nobody is notified. */
  linkTo?: LinkTo;
}

const URGENT_LOOPS: ReadonlySet<LoopName> = new Set([
  "scheduler",
  "pipeline",
  "deployment",
  "release",
  "endpoints",
  "node",
]);

/** How soon another process takes a loop over. A Lease is written four times in that, so only the urgent ones are short. */
export function failoverSeconds(loop: LoopName): number {
  return URGENT_LOOPS.has(loop) ? 6 : 30;
}

/** The named cluster loops, each under its own leader election. */
export function clusterLoops(
  context: Context,
  { names, identity, leaseSeconds, nodeGraceMs, acme, linkTo }: LoopSettings,
): Runnable {
  const loops: Record<LoopName, Loop | undefined> = {
    scheduler: runScheduler,
    pipeline: (own, signal) =>
      runAll(signal, [(stop) => runPipelines(own, stop), (stop) => runRuns(own, stop)]),
    deployment: runDeployments,
    daemonset: runDaemonSets,
    image: runImages,
    release: runReleases,
    endpoints: runEndpoints,
    certificate: acme && ((own, signal) => runCertificates(own, acme, signal)),
    backup: runBackups,
    notifier: linkTo && ((own, signal) => runNotifiers(own, linkTo, signal)),
    node: (own, signal) => runNodes(own, nodeGraceMs, signal),
    gc: runGarbageCollector,
  };
  const leaders = names.flatMap((name): Runnable[] => {
    const loop = loops[name];
    const own = { ...context, log: context.log.child({ loop: name }) };
    const election = { name, identity, leaseSeconds: leaseSeconds(name) };
    return loop === undefined ? [] : [(signal) => whileLeading(own, election, loop, signal)];
  });
  return (signal) => runAll(signal, leaders);
}
