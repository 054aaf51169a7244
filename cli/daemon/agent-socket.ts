import { once } from "node:events";
import { existsSync } from "node:fs";
import { get, type IncomingMessage } from "node:http";
import { join } from "node:path";
import { defaultDataDir, SYSTEM_DATA_DIR } from "../../api/client/kubeconfig.ts";
import { SOCKET_FILE } from "../../controllers/node/runtime/folders.ts";
import { collect } from "../../system/bytes.ts";
import { codeOf } from "../../system/errors.ts";
import { unsafeCast } from "../../system/json.ts";

/** The data folder that was named or, of the two usual ones, the first that is in use. */
export function usedDataDir(given: string | undefined): string {
  return (
    given ??
    [defaultDataDir(), SYSTEM_DATA_DIR].find((each) => existsSync(each)) ??
    defaultDataDir()
  );
}

/** Asks the agent on this machine. Undefined if none is running. */
export async function askAgent<T>(
  dataDir: string,
  path: "/tasks" | "/stats" | "/status",
): Promise<T | undefined> {
  try {
    const request = get({
      socketPath: join(dataDir, "agent", SOCKET_FILE),
      path,
      signal: AbortSignal.timeout(10_000),
    });
    const [response] = unsafeCast<[IncomingMessage]>(await once(request, "response"));
    const body = (await collect(response)).toString();
    if (response.statusCode !== 200) throw new Error(`the agent could not answer: ${body}`);
    return unsafeCast<T>(JSON.parse(body));
  } catch (error) {
    if (codeOf(error) === "ENOENT" || codeOf(error) === "ECONNREFUSED") return undefined;
    throw error;
  }
}
