import { type Command, InvalidArgumentError } from "commander";
import { checkManifests } from "../../api/apply/check.ts";
import { findAccess } from "../../api/client/kubeconfig.ts";
import { type Manifest } from "../../api/formats/manifest.ts";
import { titleOf } from "../../api/objects/meta.ts";
import type { Port } from "../../api/objects/task/container.ts";
import { DEFAULT_NAMESPACE } from "../../api/objects/well-known.ts";
import { isApiError } from "../../api/wire/status.ts";
import { messageOf } from "../../system/errors.ts";
import { abortable } from "../../system/lifetime.ts";
import { acceptsLoss, withFiles } from "../apply/file-flags.ts";
import { loadManifests } from "../apply/files.ts";
import { checkFor } from "../apply/load.ts";
import { withEnforceablePolicies } from "../apply/policies.ts";
import { Uploads } from "../apply/uploads.ts";
import { awaitStartingServer } from "../daemon/start-marker.ts";
import { badUsage, failure, interruption } from "../exit.ts";
import { duration, pair, pairs, wholeNumber, withNamespace } from "../flags.ts";
import {
  applyAndFollow,
  type RunOptions,
  hasFinally,
  localNeedsOf,
} from "../follow/apply-and-follow.ts";
import { windDown } from "../follow/wind-down.ts";
import { type OneTaskFlags, runOneOff, taskFrom } from "../one-task.ts";
import { note, print } from "../output/terminal.ts";
import { openSession } from "../session.ts";

interface Flags extends OneTaskFlags {
  reuse: boolean;
  local?: boolean;
  var?: Record<string, string>;
  wait?: boolean;
}

export function define(command: Command): void {
  withNamespace(withFiles(command, "optional"))
    .usage(
      "-f FILE [options]\n       orchctl run NAME --image IMAGE [options] [-- ARGS...]\n       orchctl run NAME --like KIND/NAME [-it] [-- ARGS...]",
    )
    .argument("[name]", "the name of one task to start")
    .argument("[args...]", "its arguments or, without an image, its command")
    .option(
      "--local",
      "use a throwaway cluster in this process; the default if no cluster is configured",
    )
    .option("--var <k=v>", "a variable for the Run; may be repeated", pair)
    .option("--timeout <duration>", "give up after this long", duration)
    .option("--no-reuse", "run the steps that have inputs, even if those have not changed")
    .optionsGroup("For one task:")
    .option("--image <image>", "its image")
    .option(
      "--like <kind/name>",
      "take the image, variables and volumes of this workload, and wait for the result",
    )
    .option("-i, --stdin", "pass standard input on")
    .option("-t, --tty", "give it a terminal")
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

async function run(name: string | undefined, args: string[], flags: Flags): Promise<void> {
  const { filename } = flags;
  if ((name === undefined) === (filename === undefined)) {
    throw badUsage("give either -f FILE, or NAME with --image");
  }
  const stray = (
    [
      "image",
      "command",
      "env",
      "labels",
      "publish",
      "restart",
      "retries",
      "like",
      "stdin",
      "tty",
    ] as const
  ).find((flag) => flags[flag] !== undefined);
  if (filename !== undefined && stray !== undefined) {
    throw badUsage(`--${stray} is for one task, and does not go with -f`);
  }
  if (name !== undefined && (flags.like !== undefined || flags.stdin || flags.tty)) {
    if (flags.local) throw badUsage("--like, -i and -t need a cluster, and do not go with --local");
    return runOneOff(name, args, flags);
  }
  const uploads = new Uploads();
  const manifests =
    filename === undefined
      ? [taskFrom(name ?? "", args, flags)]
      : await loadManifests({ ...flags, filename }, { packer: uploads });
  const options = {
    variables: flags.var,
    noReuse: !flags.reuse || undefined,
    timeoutMs: flags.timeout,
    uploads,
  };

  if (!flags.local) await awaitStartingServer(flags.kubeconfig, 0);
  if (flags.local || findAccess(flags.kubeconfig) === undefined) {
    return runLocally(manifests, options, flags);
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
      { ...options, accepts: acceptsLoss(flags), local: false },
      interruption(),
    );
  }
  if (flags.var !== undefined) throw badUsage("--var is for pipelines; give a task --env");
  for (const { kind, object } of validatedManifests) {
    print(`${titleOf(await session.client.create(kind, object))} created`);
  }
}

async function runLocally(
  manifests: Manifest[],
  options: Omit<RunOptions, "local">,
  flags: Flags,
): Promise<void> {
  const validatedManifests = await checkManifests(manifests, {
    namespace: flags.namespace ?? DEFAULT_NAMESPACE,
    enforceNamespace: flags.namespace !== undefined,
  });
  if (!flags.local) note("No cluster is configured, so this runs locally.");
  const hurry = hasFinally(validatedManifests) ? abortable() : undefined;
  const signal = interruption(hurry);
  const { withLocalCluster } = await import("../daemon/local.ts");
  return withLocalCluster(localNeedsOf(validatedManifests), async (client, lasting) =>
    applyAndFollow(
      client,
      await withEnforceablePolicies(client, validatedManifests, flags),
      {
        ...options,
        local: true,
        windDown: { lasting, run: () => windDown(client, hurry?.signal, lasting) },
      },
      AbortSignal.any([lasting, signal]),
    ),
  );
}
