import type { Client } from "../../api/client/client.ts";
import { unplannedVolumes } from "../../api/diagnosis/causes/backup.ts";
import { diagnose } from "../../api/diagnosis/diagnose.ts";
import { readSnapshot } from "../../api/diagnosis/fetch.ts";
import { unkeptDataOf } from "../../api/diagnosis/unkept-data.ts";
import { BackupPlans } from "../../api/objects/backup-plan.ts";
import type { Kind } from "../../api/objects/definition.ts";
import { keyOf } from "../../api/objects/meta.ts";
import { Tasks } from "../../api/objects/task.ts";
import { Volumes } from "../../api/objects/volume.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { type Finding, finding } from "./finding.ts";

const CHECK = "backups";

/** Plans that are late or failing, and data in no plan or no Volume, as far as the user may read them. */
export async function checkBackups(client: Client): Promise<Finding[]> {
  const lists = await Promise.all(
    [Volumes, BackupPlans].map((kind: Kind) =>
      ignoreErrors(["Forbidden", "NotFound"], client.list(kind)),
    ),
  );
  const namespaces = new Set(
    lists.flatMap((list) => list?.items ?? []).map(({ metadata }) => metadata.namespace),
  );
  const tasks = await ignoreErrors(["Forbidden"], client.list(Tasks));
  const findings = unkeptDataOf(tasks?.items ?? []).map((text) => finding(CHECK, "warn", text));
  for (const namespace of namespaces) {
    const snapshot = await readSnapshot(client, namespace);
    for (const plan of snapshot.all(BackupPlans)) {
      const { state, chain } = diagnose(plan, snapshot);
      const text = `plan ${keyOf(plan.metadata)} ${chain.map(({ message }) => message).join("; ")}`;
      findings.push(finding(CHECK, state === "Unhealthy" ? "fail" : "ok", text));
    }
    const unplanned = unplannedVolumes(snapshot).map(({ metadata }) => keyOf(metadata));
    if (unplanned.length > 0) {
      findings.push(finding(CHECK, "warn", `no BackupPlan covers volume ${unplanned.join(", ")}`));
    }
  }
  return findings;
}
