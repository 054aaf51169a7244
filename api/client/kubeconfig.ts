import { existsSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { parse, stringify } from "yaml";
import { messageOf } from "../../system/errors.ts";
import { getPath, isList, textAt } from "../../system/json.ts";

export const ADMIN_KUBECONFIG = "admin.kubeconfig";

/** How to reach a cluster. */
export interface Access {
  /** Tried in turn. */
  servers: string[];
  /** The certificate authority, in PEM. */
  ca: string | undefined;
  token: string | undefined;
  /** The name to expect in the server's certificate, if not the URL's host. */
  serverName?: string;
  namespace?: string;
}

export const SYSTEM_DATA_DIR = "/var/lib/orchctl";

export function defaultDataDir(): string {
  return join(process.env["XDG_DATA_HOME"] || join(homedir(), ".local/share"), "orchctl");
}

export function userKubeconfig(): string {
  return join(process.env["XDG_CONFIG_HOME"] || join(homedir(), ".config"), "orchctl/config");
}

/** Where a kubeconfig is looked for when none is named: never in kubectl's own places. */
function defaultKubeconfigs(): string[] {
  return [
    userKubeconfig(),
    join(defaultDataDir(), ADMIN_KUBECONFIG),
    join(SYSTEM_DATA_DIR, ADMIN_KUBECONFIG),
  ];
}

/** From `path`, ORCHCTL_CONFIG, the variables that a task is given, or a default place. */
export function findAccess(path?: string): Access | undefined {
  const { ORCHCTL_CONFIG, ORCH_API_URL, ORCH_API_TOKEN, ORCH_API_CA, ORCH_NAMESPACE } = process.env;
  if (path === undefined && !ORCHCTL_CONFIG && ORCH_API_URL && ORCH_API_TOKEN) {
    return {
      servers: [ORCH_API_URL],
      token: ORCH_API_TOKEN,
      ca: ORCH_API_CA,
      namespace: ORCH_NAMESPACE,
    };
  }
  const found = locateKubeconfig(path);
  return found === undefined ? undefined : readKubeconfig(found);
}

export function locateKubeconfig(path: string | undefined): string | undefined {
  return (
    path ?? (process.env["ORCHCTL_CONFIG"] || defaultKubeconfigs().find((each) => existsSync(each)))
  );
}

export function readKubeconfig(path: string): Access {
  try {
    return accessIn(parse(readFileSync(path, "utf8"), { prettyErrors: false }), dirname(path));
  } catch (error) {
    throw new Error(`cannot use the kubeconfig ${path}: ${messageOf(error)}`, { cause: error });
  }
}

export function accessIn(config: unknown, folder: string): Access {
  const entry = (from: unknown, section: string, name: string | undefined): unknown => {
    const entries = getPath(from, [`${section}s`]);
    return getPath(
      isList(entries)
        ? entries.find((each) => name === undefined || textAt(each, "name") === name)
        : undefined,
      [section],
    );
  };
  const file = (from: unknown, field: string): string | undefined => {
    const name = textAt(from, field);
    return name && readFileSync(resolve(folder, name), "utf8");
  };
  const context = entry(config, "context", textAt(config, "current-context"));
  const cluster = entry(config, "cluster", textAt(context, "cluster"));
  const user = entry(config, "user", textAt(context, "user"));
  const server = textAt(cluster, "server");
  if (server === undefined) throw new Error("it names no server");
  const others = getPath(entry(cluster, "extension", "orchctl.dev"), ["servers"]);
  const ca = textAt(cluster, "certificate-authority-data");
  return {
    servers: [...new Set([...server.split(","), ...(isList(others) ? others.map(String) : [])])],
    ca:
      ca === undefined
        ? file(cluster, "certificate-authority")
        : Buffer.from(ca, "base64").toString(),
    token: textAt(user, "token") ?? file(user, "tokenFile")?.trim(),
    serverName: textAt(cluster, "tls-server-name"),
    namespace: textAt(context, "namespace"),
  };
}

/** kubectl uses the first server. orchctl also fails over to the rest, which are in an extension. */
export function formatKubeconfig(
  { servers: [server, ...others], ca = "", token, serverName, namespace }: Access,
  user: string,
): string {
  const cluster = {
    server,
    "certificate-authority-data": Buffer.from(ca).toString("base64"),
    "tls-server-name": serverName,
    extensions:
      others.length === 0 ? undefined : [{ name: "orchctl.dev", extension: { servers: others } }],
  };
  const config = {
    apiVersion: "v1",
    kind: "Config",
    "current-context": "orchctl",
    clusters: [{ name: "orchctl", cluster }],
    users: [{ name: user, user: { token } }],
    contexts: [{ name: "orchctl", context: { cluster: "orchctl", user, namespace } }],
  };
  return stringify(config, { lineWidth: 0, version: "1.1" });
}
