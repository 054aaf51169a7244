import { existsSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { ADMIN_KUBECONFIG, defaultDataDir, locateKubeconfig } from "../../api/client/kubeconfig.ts";
import { sleep, systemClock } from "../../system/clock.ts";
import { codeOf } from "../../system/errors.ts";

// `orchctl server & orchctl apply` has to work, so a server says in its folder that it is on its way.

const FILE = "server.pid";
/** How long a server that was started at the same moment may take to say so. */
const APPEAR_MS = 600;
const READY_MS = 20_000;

export function markServer(dataDir: string, state: "starting" | "ready" | "stopped"): void {
  if (state === "stopped") rmSync(join(dataDir, FILE), { force: true });
  else writeFileSync(join(dataDir, FILE), `${process.pid}\n${state}\n`);
}

function stateOf(dataDir: string): string | undefined {
  try {
    const [pid, state] = readFileSync(join(dataDir, FILE), "utf8").split("\n");
    if (Number(pid) > 0) process.kill(Number(pid), 0);
    return state ?? "starting";
  } catch (error) {
    if (["ENOENT", "ESRCH", "EACCES", "EPERM", "ENOTDIR"].includes(codeOf(error) ?? "")) {
      return undefined;
    }
    throw error;
  }
}

/** If the kubeconfig is, or would be, that of a server on this machine which is still starting, waits for it. */
export async function awaitStartingServer(
  kubeconfig: string | undefined,
  appearMs: number = APPEAR_MS,
): Promise<void> {
  const path = locateKubeconfig(kubeconfig) ?? join(defaultDataDir(), ADMIN_KUBECONFIG);
  const dataDir = dirname(path);
  const isServers =
    basename(path) === ADMIN_KUBECONFIG &&
    (!existsSync(path) || existsSync(join(dataDir, "store.db")) || stateOf(dataDir) !== undefined);
  if (!isServers || process.env["ORCH_API_TOKEN"]) return;
  for (
    let waited = 0;
    stateOf(dataDir) !== "ready" && waited < (stateOf(dataDir) === undefined ? appearMs : READY_MS);
    waited += 20
  ) {
    await sleep(systemClock, 20);
  }
}
