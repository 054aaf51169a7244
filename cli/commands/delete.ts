import { type Command, Option } from "commander";
import type { Wish } from "../../api/apply/check.ts";
import { checkSameProject } from "../../api/apply/project.ts";
import { findSuperseded, type Stored } from "../../api/apply/superseded.ts";
import type { Client, DeleteOptions } from "../../api/client/client.ts";
import { tasksSelector } from "../../api/client/tasks-of.ts";
import { deletionHoldOf } from "../../api/diagnosis/deletion-hold.ts";
import { type Kind, resourceOf } from "../../api/objects/definition.ts";
import { type ApiObject, managerOf, type Ref, titleOf } from "../../api/objects/meta.ts";
import { CONTENTS_FINALIZER, Namespaces } from "../../api/objects/namespace.ts";
import { Tasks } from "../../api/objects/task.ts";
import { Label } from "../../api/objects/well-known.ts";
import { notFound, refused, tolerating } from "../../api/wire/status.ts";
import { systemClock } from "../../system/clock.ts";
import { trusted } from "../../system/json.ts";
import { type FileFlags, withFiles } from "../apply/files.ts";
import { nameErasedVolumes, sparedAmong } from "../apply/spared.ts";
import { wishesFor } from "../apply/wishes.ts";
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
): Promise<{ client: Client; doomed: Stored[]; missing: Error[] }> {
  const { filename } = flags;
  if ((args.length === 0) === (filename === undefined))
    throw badUsage("give either KIND/NAME or -f FILE");
  if (filename !== undefined) refuseSelection(flags, "-f");
  const { session, wishes } =
    filename === undefined
      ? { session: await openSession(flags), wishes: [] }
      : await wishesFor({ ...flags, filename, acceptLoss: true });
  const { client } = session;
  const wanted = filename === undefined ? await parseTargets(client, args, flags) : [];
  if (wanted.some(({ name }) => name === undefined))
    return { client, doomed: await findTargets(session, args, flags), missing: [] };

  const spared = flags.volumes ? new Set<Wish>() : await sparedAmong(client, wishes);
  const superseded = await findSuperseded(client, wishes);
  const named = [
    ...wanted.map(({ kind, name = "" }) => ({
      kind,
      ref: refIn(session, kind, name),
      wish: undefined,
    })),
    ...wishes
      .filter((wish) => !spared.has(wish))
      .toReversed()
      .map((wish) => ({ kind: wish.kind, ref: wish.object.metadata, wish })),
  ];
  const found = await Promise.all(
    named.map(async ({ kind, ref, wish }) => {
      const object = await client.find(kind, ref).catch(orDamaged(kind, ref));
      if (wish !== undefined) checkSameProject(wish, object);
      return {
        kind,
        ref,
        object,
        isMissing: object === undefined && !superseded.some(({ by }) => by === wish),
      };
    }),
  );
  return {
    client,
    doomed: [
      ...superseded,
      ...found.flatMap(({ kind, object }) => (object === undefined ? [] : [{ kind, object }])),
    ],
    missing: found.flatMap(({ kind, ref, isMissing }) =>
      isMissing && !flags.ignoreNotFound ? [notFound(resourceOf(kind), ref.name)] : [],
    ),
  };
}

/** An object whose row cannot be read can still be deleted, by its name. */
function orDamaged(
  { apiVersion, kind }: Kind,
  { name, namespace }: Ref,
): (error: unknown) => ApiObject {
  return (error) => {
    if (!refused(error, "StorageReadError")) throw error;
    return trusted<ApiObject>({ apiVersion, kind, metadata: { name, namespace, uid: "" } });
  };
}

async function remove(args: string[], flags: Flags): Promise<void> {
  const { client, doomed, missing } = await targetsOf(args, flags);
  const waits = flags.wait && !flags.dryRun;
  for (const { kind, object } of doomed) {
    if (kind.kind === Namespaces.kind) await nameErasedVolumes(client, object);
    const deleteAs = (propagationPolicy: DeleteOptions["propagationPolicy"]): Promise<void> =>
      tolerating(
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
        refused(error, "InsufficientStorage") ? deleteAs("Background") : Promise.reject(error),
      );
    }
    if (flags.force && !flags.dryRun && flags.cascade !== "orphan")
      await force(client, kind, object);
  }
  await withDeadline(flags.timeout, interruption(), async (signal) => {
    for (const each of doomed) {
      if (waits) await awaitGone(client, each, signal);
      print(`${titleOf(each.object)} deleted${flags.dryRun ? " (dry run)" : ""}`);
    }
  });
  if (missing[0] !== undefined) throw missing[0];
}

async function tasksUnder(client: Client, object: ApiObject): Promise<ApiObject[]> {
  const { name, namespace } = object.metadata;
  const selection =
    object.kind === "Pipeline"
      ? { namespace, labelSelector: `${Label.pipeline}=${name}` }
      : OWNERS.test(object.kind)
        ? tasksSelector(object)
        : undefined;
  const listed = selection && (await tolerating(["Forbidden"], client.list(Tasks, selection)));
  return (listed?.items ?? []).filter((task) => managerOf(task) !== undefined);
}

/** A Namespace keeps its own finalizer, or its objects would be stranded. */
async function force(client: Client, kind: Kind, object: ApiObject): Promise<void> {
  const left = await client.find(kind, object.metadata);
  const finalizers = left?.metadata.finalizers?.filter((each) => each === CONTENTS_FINALIZER);
  if (left?.metadata.uid === object.metadata.uid && finalizers !== undefined)
    await tolerating(
      ["NotFound"],
      client.patch(kind, object.metadata, { metadata: { uid: left.metadata.uid, finalizers } }),
    );
  for (const task of await tasksUnder(client, object))
    await tolerating(["NotFound"], client.delete(Tasks, task.metadata, { force: true }));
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
    const cure = hasContents ? "" : " --force deletes it without waiting.";
    return `${titleOf(held)} waits for ${deletionHoldOf(held)}.${cure}`;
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
  await tolerating(["NotFound"], awaitObject(client, kind, object.metadata, gone, signal))
    .catch(ifTimedOut(hold))
    .finally(cancel);
}
