import { existsSync, mkdirSync } from "node:fs";
import { dirname } from "node:path";
import {
  type Access,
  formatKubeconfig,
  locateKubeconfig,
  readKubeconfig,
  userKubeconfig,
} from "../../api/client/kubeconfig.ts";
import { writeDurably } from "../../system/files.ts";

/** Saves it where commands look, unless another cluster's is in use. Then it goes under a name of its own. */
export async function saveKubeconfig(
  access: Access,
  host: string,
  given: string | undefined,
): Promise<{ path: string; isInUse: boolean }> {
  const inUse = locateKubeconfig(given) ?? userKubeconfig();
  let path = inUse;
  for (let i = 1; existsSync(path) && !isOfCluster(path, access); i++) {
    path = `${userKubeconfig()}-${host.replaceAll(/[^\w.]/g, "-")}${i > 1 ? `-${i}` : ""}`;
  }
  if (!existsSync(path)) {
    mkdirSync(dirname(path), { recursive: true });
    await writeDurably(path, formatKubeconfig(access, "admin"));
  }
  return { path, isInUse: path === inUse };
}

function isOfCluster(path: string, { ca, token }: Access): boolean {
  try {
    const saved = readKubeconfig(path);
    return saved.ca === ca && saved.token === token;
  } catch {
    return false;
  }
}
