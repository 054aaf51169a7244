import { existsSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { sha256 } from "../../../../system/digest.ts";
import { parseJson, textAt } from "../../../../system/json.ts";

const SYSTEM_SOCKET = "/var/run/docker.sock";

/** Where Docker is when DOCKER_HOST does not say: at the `docker` command's context, or else at a usual socket. */
export function defaultDockerHost(
  env: NodeJS.ProcessEnv = process.env,
  home: string = homedir(),
): string {
  const config = env["DOCKER_CONFIG"] || join(home, ".docker");
  const context =
    env["DOCKER_CONTEXT"] || textAt(readJson(join(config, "config.json")), "currentContext");
  const meta = context && readJson(join(config, "contexts/meta", sha256(context), "meta.json"));
  const chosen = textAt(meta, "Endpoints", "docker", "Host");
  // A context for another machine is not meant for an agent, whose containers share its files.
  if (chosen?.startsWith("unix://")) return chosen;
  const runtime = env["XDG_RUNTIME_DIR"];
  const sockets = [
    join(home, ".docker/run/docker.sock"),
    SYSTEM_SOCKET,
    ...(runtime ? [join(runtime, "docker.sock")] : []),
  ];
  return `unix://${sockets.find((path) => existsSync(path)) ?? SYSTEM_SOCKET}`;
}

function readJson(file: string): unknown {
  return existsSync(file) ? parseJson(readFileSync(file, "utf8")) : undefined;
}
