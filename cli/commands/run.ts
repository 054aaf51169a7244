import { type Command, InvalidArgumentError } from "commander";
import { checkManifests } from "../../api/apply/check.ts";
import { findAccess } from "../../api/client/kubeconfig.ts";
import { built, type Manifest } from "../../api/formats/manifest.ts";
import { titleOf } from "../../api/objects/meta.ts";
import { Tasks } from "../../api/objects/task.ts";
import type { Port } from "../../api/objects/task/container.ts";
import { DEFAULT_NAMESPACE } from "../../api/objects/well-known.ts";
import { isApiError } from "../../api/wire/status.ts";
import { messageOf } from "../../system/errors.ts";
import { type FileFlags, loadManifests, withFiles } from "../apply/files.ts";
import { checkFor } from "../apply/load.ts";
import { awaitStartingServer } from "../daemon/start-marker.ts";
import { badUsage, failure, interruption } from "../exit.ts";
import { type ClusterFlags, duration, pair, pairs, wholeNumber, withNamespace } from "../flags.ts";
import { localNeedsOf, applyAndFollow } from "../follow/apply-and-follow.ts";
import { note, print } from "../output/terminal.ts";
import { openSession } from "../session.ts";

interface Flags extends ClusterFlags, Partial<FileFlags> {
  local?: boolean;
  var?: Record<string, string>;
  timeout?: number;
  image?: string;
  command?: boolean;
  env?: Record<string, string>;
  labels?: Record<string, string>;
  publish?: Port[];
  restart?: string;
  retries?: number;
  wait?: boolean;
}

export function define(command: Command): void {
  withNamespace(withFiles(command, "optional"))
    .usage("-f FILE [options]\n       orchctl run NAME --image IMAGE [options] [-- ARGS...]")
    .argument("[name]", "the name of one task to start")
    .argument("[args...]", "its arguments or, without an image, its command")
    .option(
      "--local",
      "use a throwaway cluster in this process; the default if no cluster is configured",
    )
    .option("--var <k=v>", "a variable for the Run; may be repeated", pair)
    .option("--timeout <duration>", "give up after this long", duration)
    .optionsGroup("For one task:")
    .option("--image <image>", "its image")
    .option("--command", "the arguments replace the image's entrypoint")
    .option("-e, --env <k=v>", "a variable; may be repeated", pair)
    .option("--labels <k=v,...>", "its labels", pairs)
    .option("-p, --publish <host:container>", "publish a port; may be repeated", port)
    .option("--restart <policy>", "Never, OnFailure or Always")
    .option("--retries <count>", "how many more attempts may follow the first", wholeNumber)
    .option("--wait", "stream its output, and exit with its result")
    .action(run);
}

function port(value: string, earlier: Port[] = []): Port[] {
  const [, host = "0", container] = /^(?:(\d+):)?(\d+)$/.exec(value) ?? [];
  if (container === undefined) throw new InvalidArgumentError("It must be PORT or HOST-PORT:PORT.");
  return [...earlier, { containerPort: Number(container), hostPort: Number(host) }];
}

function taskFrom(
  name: string,
  args: string[],
  { image, command, env, labels, publish, restart, retries }: Flags,
): Manifest {
  if (image === undefined && args.length === 0) {
    throw badUsage(
      /\.(ya?ml|json)$/.test(name)
        ? `to run a file, use -f ${name}`
        : "a task needs --image, or a command after --",
    );
  }
  const field = image === undefined || command ? "command" : "args";
  const argv = args.length === 0 ? {} : { [field]: args };
  const spec = { image, ...argv, env, ports: publish, restartPolicy: restart, retries };
  return built(
    { apiVersion: Tasks.apiVersion, kind: Tasks.kind, metadata: { name, labels }, spec },
    () => ({ file: `task ${name}` }),
  );
}

async function run(name: string | undefined, args: string[], flags: Flags): Promise<void> {
  const { filename } = flags;
  if ((name === undefined) === (filename === undefined)) {
    throw badUsage("give either -f FILE, or NAME with --image");
  }
  const stray = (
    ["image", "command", "env", "labels", "publish", "restart", "retries"] as const
  ).find((flag) => flags[flag] !== undefined);
  if (filename !== undefined && stray !== undefined) {
    throw badUsage(`--${stray} is for one task, and does not go with -f`);
  }
  const manifests =
    filename === undefined
      ? [taskFrom(name ?? "", args, flags)]
      : await loadManifests({ ...flags, filename });
  const options = { variables: flags.var, timeoutMs: flags.timeout };

  if (!flags.local) await awaitStartingServer(flags.kubeconfig, 0);
  if (flags.local || findAccess(flags.kubeconfig) === undefined) {
    const namespace = flags.namespace ?? DEFAULT_NAMESPACE;
    const validatedManifests = await checkManifests(manifests, {
      namespace,
      insist: flags.namespace !== undefined,
    });
    if (!flags.local) note("No cluster is configured, so this runs locally.");
    const signal = interruption();
    const { withLocalCluster } = await import("../daemon/local.ts");
    return withLocalCluster(localNeedsOf(validatedManifests), signal, (client, stop) =>
      applyAndFollow(client, validatedManifests, { ...options, local: true }, stop),
    );
  }

  const session = await openSession(flags);
  const validatedManifests = await checkFor(session, manifests, flags);
  await session.client.request({ method: "GET", path: "/version" }).catch((error: unknown) => {
    throw isApiError(error, "ServiceUnavailable")
      ? failure(`${messageOf(error)}\nTo run it without a cluster, add --local.`)
      : error;
  });
  if (filename !== undefined || flags.wait || flags.timeout !== undefined) {
    return applyAndFollow(
      session.client,
      validatedManifests,
      { ...options, acceptLoss: flags.acceptLoss, local: false },
      interruption(),
    );
  }
  if (flags.var !== undefined) throw badUsage("--var is for pipelines; give a task --env");
  for (const { kind, object } of validatedManifests) {
    print(`${titleOf(await session.client.create(kind, object))} created`);
  }
}
