import { hostname } from "node:os";
import { Argument, type Command } from "commander";
import { Leases } from "../../api/objects/lease.ts";
import { SYSTEM_NAMESPACE } from "../../api/objects/well-known.ts";
import { LOOP_NAMES, type LoopName } from "../../controllers/cluster/loop-names.ts";
import { clusterLoops, failoverSeconds } from "../../controllers/cluster/loops.ts";
import { systemClock as clock } from "../../system/clock.ts";
import { randomHex } from "../../system/digest.ts";
import { runAll } from "../../system/lifetime.ts";
import { type LoopFlags, withLogging, withLoopFlags } from "../daemon-flags.ts";
import { dashboardLinks } from "../daemon/dashboard.ts";
import { createLogger, type LogFlags } from "../daemon/logging.ts";
import { notifySystemd } from "../daemon/systemd-notify.ts";
import { badUsage, interruption } from "../exit.ts";
import { type ClusterFlags, withCluster } from "../flags.ts";
import { acmeOf } from "../ingress-flags.ts";
import { openSession } from "../session.ts";

export function define(command: Command): void {
  withLogging(withLoopFlags(withCluster(command)))
    .addArgument(new Argument("<name...>", "the loops").choices(LOOP_NAMES))
    .action(async (names: LoopName[], flags: ClusterFlags & LoopFlags & LogFlags) => {
      const acme = acmeOf(flags);
      if (acme === undefined && names.every((name) => name === "certificate")) {
        throw badUsage("the certificate loop needs --acme-email");
      }
      const signal = interruption();
      const { client, https } = await openSession(flags);
      const log = createLogger(flags);
      // Fails at once, and clearly, if there is no server or no right to lead.
      await client.list(Leases, { namespace: SYSTEM_NAMESPACE });
      log.info({ loops: names.join() }, "running");
      const settings = {
        names: [...new Set(names)],
        identity: `${hostname()}-${randomHex(4)}`,
        leaseSeconds: failoverSeconds,
        nodeGraceMs: flags.nodeGrace,
        acme,
        linkTo: dashboardLinks(client, https.server),
      };
      await runAll(signal, [clusterLoops({ client, clock, log }, settings), notifySystemd(log)]);
    });
}
