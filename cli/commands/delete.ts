import { type Command, Option } from "commander";
import type { ValidatedManifest } from "../../api/apply/check.ts";
import { checkSameProject } from "../../api/apply/project.ts";
import { findSuperseded, type Stored } from "../../api/apply/superseded.ts";
import type { Client, DeleteOptions, Selection } from "../../api/client/client.ts";
import { tasksSelector } from "../../api/client/tasks-of.ts";
import { deletionHoldOf } from "../../api/diagnosis/deletion-hold.ts";
import { type Kind, resourceOf } from "../../api/objects/definition.ts";
import { Images } from "../../api/objects/image.ts";
import { type ApiObject, controllerOf, type Ref, titleOf } from "../../api/objects/meta.ts";
import { CONTENTS_FINALIZER, Namespaces } from "../../api/objects/namespace.ts";
import { Releases } from "../../api/objects/release.ts";
import { Tasks } from "../../api/objects/task.ts";
import { Label } from "../../api/objects/well-known.ts";
import { notFound, isApiError, ignoreErrors } from "../../api/wire/status.ts";
import { systemClock } from "../../system/clock.ts";
import { unsafeCast } from "../../system/json.ts";
import { deployedWith } from "../apply/deployed.ts";
import { type FileFlags, withFiles } from "../apply/file-flags.ts";
import { assertNoneInService } from "../apply/in-service.ts";
import {
  noteEarlierVolumes,
  noteSpared,
  slotVolumesOf,
  sparedAmong,
  warnOfErasedVolumes,
} from "../apply/spared.ts";
import { loadAndValidate } from "../apply/load.ts";
import { badUsage, interruption } from "../exit.ts";
import { duration, type SelectionFlags, spelling, withSelection } from "../flags.ts";
import { findTargets, parseTargets, refIn, refuseSelection } from "../kinds.ts";
import { note, print } from "../output/terminal.ts";
import { openSession } from "../session.ts";
import { awaitObject, ifTimedOut, withDeadline } from "../watching.ts";

interface Flags extends SelectionFlags, Partial<FileFlags> {
  all?: boolean;
  force?: boolean;
  cascade?: "background" | "foreground" | "orphan";
  wait: boolean;
  timeout?: number;
  ignoreNotFound?: boolean;
  dryRun?: boolean;
  volumes?: boolean;
}

const POLICIES = { background: "Background", foreground: "Foreground", orphan: "Orphan" } as const;
const OWNERS = /^(Pipeline|Run|Deployment|DaemonSet)$/;
/** A deletion that takes longer than this says what it is waiting for. */
const EXPLAIN_AFTER_MS = 2000;

export function define(command: Command): void {
  withSelection(withFiles(command, "optional"))
    .argument("[target...]", "KIND NAME... or KIND/NAME...")
    .option("--all", "every object of the kind")
    .option("--volumes", "with -f, also delete the files' Volumes, and their data")
    .option("--force", "do not wait for a node or a finalizer; what they guard may be left behind")
    .addOption(
      new Option("--cascade <policy>", "what becomes of what it owns").choices(
        Object.keys(POLICIES),
      ),
    )
    .addOption(new Option("--wait").default(true).hideHelp())
    .option("--no-wait", "return before it has gone; also --wait=false")
    .addOption(spelling("--wait=true", { wait: true }))
    .addOption(spelling("--wait=false", { wait: false }))
    .option("--timeout <duration>", "give up waiting after this long", duration)
    .option("--ignore-not-found", "what is not there is no error")
    .option("--dry-run", "only say what would be deleted")
    .addOption(spelling("--dry-run=client", { dryRun: true }))
    .addOption(spelling("--dry-run=server", { dryRun: true }))
    .action(remove);
}

async function targetsOf(
  args: string[],
  flags: Flags,
): Promise<{ client: Client; targets: Stored[]; missing: Error[] }> {
  const { filename } = flags;
  if ((args.length === 0) === (filename === undefined)) {
    throw badUsage("give either KIND/NAME or -f FILE");
  }
  if (filename !== undefined) refuseSelection(flags, "-f");
  const { session, manifests } =
    filename === undefined
      ? { session: await openSession(flags), manifests: [] }
      : await loadAndValidate({ ...flags, filename, acceptLoss: true }, { isRemoval: true });
  const { client } = session;
  const wanted = filename === undefined ? await parseTargets(client, args, flags) : [];
  if (wanted.some(({ name }) => name === undefined)) {
    return { client, targets: await findTargets(session, args, flags), missing: [] };
  }

  const spared = flags.volumes
    ? new Set<ValidatedManifest>()
    : await sparedAmong(client, manifests);
  const superseded = await findSuperseded(client, manifests);
  const named = [
    ...wanted.map(({ kind, name = "" }) => ({
      kind,
      ref: refIn(session, kind, name),
      manifest: undefined,
    })),
    ...manifests
      // An Image is collected once nothing names it.
      .filter((manifest) => !spared.has(manifest) && manifest.kind !== Images)
      .toReversed()
      .map((manifest) => ({ kind: manifest.kind, ref: manifest.object.metadata, manifest })),
  ];
  const found = await Promise.all(
    named.map(async ({ kind, ref, manifest }) => {
      const object = await client.find(kind, ref).catch(orDamaged(kind, ref));
      if (manifest !== undefined) checkSameProject(manifest, object);
      return {
        kind,
        ref,
        object,
        isMissing: object === undefined && !superseded.some(({ by }) => by === manifest),
      };
    }),
  );
  const deployed = await deployedWith(client, manifests);
  const ofSlots = await slotVolumesOf(client, manifests);
  for (const volume of flags.volumes ? [] : ofSlots) noteSpared(volume.object);
  await noteEarlierVolumes(client, deployed, manifests);
  const targets = [
    ...deployed.filter(({ kind }) => kind === Releases),
    ...superseded,
    ...found.flatMap(({ kind, object }) => (object === undefined ? [] : [{ kind, object }])),
    ...deployed,
    ...(flags.volumes ? ofSlots : []),
  ];
  // The live Release need not have all that the files do.
  const mayLack = flags.ignoreNotFound === true || deployed.length > 0;
  return {
    client,
    targets: Array.from(
      new Map(
        targets.map((each) => [`${each.object.metadata.namespace} ${titleOf(each.object)}`, each]),
      ).values(),
    ),
    missing: found.flatMap(({ kind, ref, isMissing }) =>
      isMissing && !mayLack ? [notFound(resourceOf(kind), ref.name)] : [],
    ),
  };
}

/** An object whose row cannot be read can still be deleted, by its name. */
function orDamaged(
  { apiVersion, kind }: Kind,
  { name, namespace }: Ref,
): (error: unknown) => ApiObject {
  return (error) => {
    if (!isApiError(error, "StorageReadError")) throw error;
    return unsafeCast<ApiObject>({ apiVersion, kind, metadata: { name, namespace, uid: "" } });
  };
}

async function remove(args: string[], flags: Flags): Promise<void> {
  const { client, targets, missing } = await targetsOf(args, flags);
  if (!flags.force) await assertNoneInService(client, targets);
  const waits = flags.wait && !flags.dryRun;
  for (const { kind, object } of targets) {
    if (kind.kind === Namespaces.kind) await warnOfErasedVolumes(client, object);
    const deleteAs = (propagationPolicy: DeleteOptions["propagationPolicy"]): Promise<void> =>
      ignoreErrors(
        ["NotFound"],
        client.delete(kind, object.metadata, {
          propagationPolicy,
          force: flags.force,
          dryRun: flags.dryRun,
        }),
      );
    if (flags.cascade !== undefined) await deleteAs(POLICIES[flags.cascade]);
    else if (!OWNERS.test(kind.kind) || !waits || flags.force) await deleteAs(undefined);
    else {
      // So that when the command returns, the containers have gone too. A full store cannot record that.
      await deleteAs("Foreground").catch((error: unknown) =>
        isApiError(error, "InsufficientStorage") ? deleteAs("Background") : Promise.reject(error),
      );
    }
    if (flags.force && !flags.dryRun && flags.cascade !== "orphan") {
      await force(client, kind, object);
    }
  }
  await withDeadline(flags.timeout, interruption(), async (signal) => {
    for (const each of targets) {
      if (waits) await awaitGone(client, each, signal);
      print(`${titleOf(each.object)} deleted${flags.dryRun ? " (dry run)" : ""}`);
    }
  });
  if (missing[0] !== undefined) throw missing[0];
}

function selectionUnder(object: ApiObject): Selection | undefined {
  const { name, namespace } = object.metadata;
  if (object.kind === "Pipeline") return { namespace, labelSelector: `${Label.pipeline}=${name}` };
  return OWNERS.test(object.kind) ? tasksSelector(object) : undefined;
}

async function tasksUnder(client: Client, object: ApiObject): Promise<ApiObject[]> {
  const selection = selectionUnder(object);
  const listed = selection && (await ignoreErrors(["Forbidden"], client.list(Tasks, selection)));
  return (listed?.items ?? []).filter((task) => controllerOf(task) !== undefined);
}

/** A Namespace keeps its own finalizer, or its objects would be stranded. */
async function force(client: Client, kind: Kind, object: ApiObject): Promise<void> {
  const left = await client.find(kind, object.metadata);
  const finalizers = left?.metadata.finalizers?.filter((each) => each === CONTENTS_FINALIZER);
  if (left?.metadata.uid === object.metadata.uid && finalizers !== undefined) {
    await ignoreErrors(
      ["NotFound"],
      client.patch(kind, object.metadata, { metadata: { uid: left.metadata.uid, finalizers } }),
    );
  }
  for (const task of await tasksUnder(client, object)) {
    await ignoreErrors(["NotFound"], client.delete(Tasks, task.metadata, { force: true }));
  }
}

async function awaitGone(
  client: Client,
  { kind, object }: Stored,
  signal: AbortSignal,
): Promise<void> {
  let latest = object;
  let holder = object;
  const hold = (): string => {
    const held = holder === object ? latest : holder;
    const hasContents = held.metadata.finalizers?.includes(CONTENTS_FINALIZER);
    const remedy = hasContents ? "" : " --force deletes it without waiting.";
    return `${titleOf(held)} waits for ${deletionHoldOf(held)}.${remedy}`;
  };
  const cancel = systemClock.after(EXPLAIN_AFTER_MS, () => {
    tasksUnder(client, object)
      .then(([task]) => (holder = task ?? object))
      .catch(() => object)
      .finally(() => note(hold()))
      .catch(() => undefined);
  });
  const gone = (now: ApiObject | undefined): true | undefined => {
    latest = now ?? latest;
    return now?.metadata.uid !== object.metadata.uid || undefined;
  };
  // Its very kind may have gone.
  await ignoreErrors(["NotFound"], awaitObject(client, kind, object.metadata, gone, signal))
    .catch(ifTimedOut(hold))
    .finally(cancel);
}
