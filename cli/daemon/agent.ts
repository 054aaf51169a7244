import { Client } from "../../api/client/client.ts";
import {
  addressTowards,
  enroll,
  keepRenewing,
} from "../../controllers/node/agent/cluster/membership.ts";
import { runNode } from "../../controllers/node/node.ts";
import { AgentState } from "../../controllers/node/state/agent-state.ts";
import { systemClock as clock } from "../../system/clock.ts";
import { InputError } from "../../system/errors.ts";
import { readText } from "../../system/files.ts";
import { runAll } from "../../system/lifetime.ts";
import type { Logger } from "../../system/log.ts";
import { nodeNameOf } from "./node.ts";
import type { AgentDaemonOptions } from "./options.ts";
import { notifySystemd } from "./systemd-notify.ts";

/** Joins the cluster if this machine has not yet, and runs its node. */
export async function runAgent(
  { dataDir, servers, token, tokenFile, node }: AgentDaemonOptions,
  rootLog: Logger,
  signal: AbortSignal,
): Promise<void> {
  const state = new AgentState(dataDir);
  try {
    const name = nodeNameOf(state, node.name);
    const log = rootLog.child({ node: name });
    const joinToken = tokenFile === undefined ? token : await readText(tokenFile);
    if (
      tokenFile !== undefined &&
      joinToken === undefined &&
      state.get("credential") === undefined
    ) {
      throw new InputError(`there is no token file ${tokenFile}`);
    }
    const application = { servers, name, joinToken, state, clock, log };
    const transport = await enroll(application, signal);
    const findAddress = (): Promise<string> => addressTowards(transport.server);
    const options = {
      ...node,
      state,
      name,
      address: node.address ?? (await findAddress()),
      findAddress: node.address === undefined ? findAddress : undefined,
      api: { server: () => transport.server, ca: transport.access.ca ?? "" },
      failOver: () => transport.failOver(),
      hasAlternatives: servers.length > 1,
    };
    log.info({ server: transport.server, address: options.address }, "running");
    await runAll(signal, [
      (stop) => runNode({ client: new Client(transport), clock, log }, options, stop),
      (stop) => keepRenewing(application, transport, stop),
      notifySystemd(log),
    ]);
  } finally {
    state.close();
  }
}
