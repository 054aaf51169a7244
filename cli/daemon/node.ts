import { Client } from "../../api/client/client.ts";
import type { ApiServer } from "../../api/server/server.ts";
import { JOIN_PATH } from "../../api/wire/node-calls.ts";
import { isApiError } from "../../api/wire/status.ts";
import type { Context } from "../../controllers/loop/context.ts";
import {
  defaultNodeName,
  type NodeOptions,
  Revoked,
  runNode,
} from "../../controllers/node/node.ts";
import type { AgentState } from "../../controllers/node/state/agent-state.ts";
import { sleep } from "../../system/clock.ts";
import { InputError } from "../../system/errors.ts";

/** A data folder keeps the name that it joined under, even if the host's changes. */
export function nodeNameOf(state: AgentState, given: string | undefined): string {
  const known = state.get("name");
  if (known !== undefined && (given ?? known) !== known) {
    throw new InputError(
      `this data folder belongs to node ${known}. To be ${given}, use a new --data-dir.`,
    );
  }
  return known ?? given ?? defaultNodeName();
}

/** Runs a node in the server's own process. It joins again if its Node is deleted, and never brings the server down with it. */
export async function runOwnNode(
  server: ApiServer,
  { clock, log }: Omit<Context, "client">,
  options: Omit<NodeOptions, "failOver" | "hasAlternatives">,
  signal: AbortSignal,
): Promise<void> {
  const { name, state } = options;
  for (let told = ""; !signal.aborted; await sleep(clock, 2000, signal)) {
    try {
      await server
        .transport()
        .json({ method: "POST", path: JOIN_PATH, body: { name, identity: state.identity } });
      state.set("name", name);
      await runNode(
        { client: new Client(server.transport(name)), clock, log },
        { ...options, failOver: () => {}, hasAlternatives: false },
        signal,
      );
    } catch (error) {
      if (!(
        error instanceof Revoked ||
        isApiError(error, "AlreadyExists", "ServiceUnavailable", "InsufficientStorage")
      )) {
        throw error;
      }
      if (error.message !== told) {
        log.error({ error: error.message }, "this machine is not a node just now");
      }
      told = error.message;
    }
  }
}
