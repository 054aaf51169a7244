import { type Command, Option } from "commander";
import { discoverKinds, preferredVersions } from "../../api/client/discovery.ts";
import { unplannedVolumes } from "../../api/diagnosis/causes/backup.ts";
import { diagnose } from "../../api/diagnosis/diagnose.ts";
import { SNAPSHOT_KINDS } from "../../api/diagnosis/examiners.ts";
import type { Explanation } from "../../api/diagnosis/explanation.ts";
import { fetchAndDiagnose, readSnapshot } from "../../api/diagnosis/fetch.ts";
import { diagnoseAll } from "../../api/diagnosis/diagnose-all.ts";
import { resourceOf } from "../../api/objects/definition.ts";
import { Events } from "../../api/objects/event.ts";
import { isDeleting, titleOf } from "../../api/objects/meta.ts";
import { Namespaces } from "../../api/objects/namespace.ts";
import { Secrets } from "../../api/objects/secret.ts";
import { Tasks } from "../../api/objects/task.ts";
import type { Volume } from "../../api/objects/volume.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { failure } from "../exit.ts";
import { type ClusterFlags, withNamespace } from "../flags.ts";
import { findOne } from "../kinds.ts";
import { ExplanationText } from "../output/explanation.ts";
import { toJson } from "../output/objects.ts";
import { note, print, printRaw } from "../output/terminal.ts";
import { openSession, type Session } from "../session.ts";

const MAX_LISTED = 50;

export function define(command: Command): void {
  withNamespace(command)
    .argument("[target...]", "KIND/NAME; with none, everything unhealthy in the namespace")
    .addOption(new Option("-o, --output <format>", "json, for scripts").choices(["json"]))
    .action(async (args: string[], flags: ClusterFlags & { output?: "json" }) => {
      const session = await openSession(flags);
      const text = new ExplanationText(process.stdout);
      if (args.length > 0) {
        const { object } = await findOne(session, args, Tasks);
        const snapshot = await readSnapshot(session.client, object.metadata.namespace);
        const explanation = await fetchAndDiagnose(session.client, object, snapshot);
        return printRaw(flags.output ? toJson(explanation).trimEnd() : text.full(explanation));
      }
      const { items, unplanned } = await unhealthyIn(session);
      if (unplanned.length > 0) note(`No BackupPlan covers ${unplanned.map(titleOf).join(", ")}.`);
      if (flags.output) return printRaw(toJson({ items }).trimEnd());
      if (items.length === 0) {
        return print(`Nothing is unhealthy in namespace ${session.namespace}.`);
      }
      printRaw(
        items
          .slice(0, MAX_LISTED)
          .map((item) => text.brief(item))
          .join("\n\n"),
      );
      if (items.length > MAX_LISTED) {
        print(`\n${items.length - MAX_LISTED} more are listed by -o json.`);
      }
      note("\nFor what to do about one of them: orchctl why KIND/NAME");
    });
}

async function unhealthyIn({
  client,
  namespace,
}: Session): Promise<{ items: Explanation[]; unplanned: Volume[] }> {
  // Of the other kinds, all that can be wrong is a deletion that hangs.
  const passedOver = [...SNAPSHOT_KINDS, Events, Secrets].map(resourceOf);
  const kinds = preferredVersions(await discoverKinds(client)).filter(
    (kind) => kind.namespaced && !passedOver.includes(resourceOf(kind)),
  );
  const [snapshot, lists] = await Promise.all([
    readSnapshot(client, namespace),
    Promise.all(
      kinds.map((kind) =>
        ignoreErrors(["Forbidden", "MethodNotAllowed"], client.list(kind, { namespace })),
      ),
    ),
    // A misspelt namespace must not pass for a healthy one.
    ignoreErrors(["Forbidden"], client.get(Namespaces, { name: namespace })),
  ]);
  if (!snapshot.shows(Tasks)) throw failure(`you may not read the tasks in namespace ${namespace}`);
  const hanging = lists
    .flatMap((list) => list?.items.filter(isDeleting) ?? [])
    .map((object) => diagnose(object, snapshot));
  const items = [...diagnoseAll(snapshot), ...hanging.filter(({ state }) => state === "Unhealthy")];
  return { items, unplanned: unplannedVolumes(snapshot) };
}
