import { parse } from "yaml";
import { parseTemplate } from "../../api/objects/task/references.ts";
import type { TaskSpec } from "../../api/objects/task/spec.ts";
import { Annotation } from "../../api/objects/well-known.ts";
import type { ManifestObject } from "../../api/formats/manifest.ts";
import { getPath, mapValues, sameJson, unsafeCast } from "../../system/json.ts";
import type { Host } from "../lab/host.ts";

/** A service as `docker-compose config` prints it. */
interface Theirs {
  image?: string;
  entrypoint?: string | string[];
  command?: string | string[];
  environment?: Record<string, string | null>;
  ports?: (string | { target: number; published?: number; protocol?: string })[];
  profiles?: string[];
  network_mode?: string;
}

/** The fields in which our objects differ from docker-compose's reading. Undefined if it refuses the file. */
export async function disagreements(
  host: Host,
  file: string,
  env: Record<string, string>,
  objects: readonly ManifestObject[],
): Promise<string[] | undefined> {
  const { code, stdout } = await host.start(["docker-compose", "-f", file, "config"], { env }).done;
  if (code !== 0) return undefined;
  // It prints a file that could be read again, so every dollar is doubled.
  const { services } = unsafeCast<{ services: Record<string, Theirs> }>(
    parse(stdout.replaceAll("$$", "$")),
  );
  const differences: string[] = [];
  for (const [name, service] of Object.entries(services).filter(([, each]) => !each.profiles)) {
    const [theirs, ours] = [await theirFacts(host, service), ourFacts(specOf(name, objects))];
    for (const field of Object.keys(theirs)) {
      if (!sameJson(theirs[field], ours[field])) differences.push(`${name}.${field}`);
    }
  }
  return differences;
}

function specOf(service: string, objects: readonly ManifestObject[]): TaskSpec {
  const name = objects.find(
    ({ metadata }) => metadata.annotations?.[Annotation.aliases]?.split(",")[0] === service,
  )?.metadata.name;
  const workload = objects.find(
    ({ kind, metadata }) => metadata.name === name && /^(Task|Deployment|DaemonSet)$/.test(kind),
  );
  return unsafeCast<TaskSpec>(
    getPath(workload, ["spec", "template", "spec"]) ?? getPath(workload, ["spec"]) ?? {},
  );
}

function ourFacts({
  image,
  command,
  args,
  env = {},
  ports = [],
}: TaskSpec): Record<string, unknown> {
  return {
    image,
    entrypoint: command,
    command: args,
    environment: mapValues(env, (value) =>
      parseTemplate(value)
        .filter((piece) => typeof piece === "string")
        .join(""),
    ),
    ports: ports
      .filter(({ hostPort }) => hostPort !== undefined)
      .map(
        ({ hostIP = "", hostPort, containerPort, protocol = "TCP" }) =>
          `${hostIP}:${hostPort}:${containerPort}/${protocol.toLowerCase()}`,
      )
      .toSorted(),
  };
}

async function theirFacts(host: Host, service: Theirs): Promise<Record<string, unknown>> {
  const { image, entrypoint, command, environment = {}, ports = [], network_mode } = service;
  return {
    image,
    entrypoint: await wordsOf(host, entrypoint),
    command: await wordsOf(host, command),
    environment: mapValues(environment, (value) => value ?? undefined),
    ports: (network_mode === "host" ? [] : ports)
      .map((port) =>
        typeof port === "string"
          ? port.replace("::", ":0:")
          : `:${port.published ?? 0}:${port.target}/${port.protocol ?? "tcp"}`,
      )
      .toSorted(),
  };
}

/** Split by what docker-compose itself uses, so that our own splitting is not its own judge. */
async function wordsOf(host: Host, command: Theirs["command"]): Promise<unknown> {
  if (typeof command !== "string") return command;
  const script = "import json, shlex, sys; print(json.dumps(shlex.split(sys.argv[1])))";
  return JSON.parse(await host.run("python3", "-c", script, command));
}
