import { AcmeCertificates } from "../objects/acme-certificate.ts";
import { BackupPlans } from "../objects/backup-plan.ts";
import { DaemonSets } from "../objects/daemon-set.ts";
import { entryFor, type Kind, type KindEntry } from "../objects/definition.ts";
import { Deployments } from "../objects/deployment.ts";
import { Images } from "../objects/image.ts";
import { Ingresses } from "../objects/ingress.ts";
import { type ApiObject, controllerOf, isDeleting } from "../objects/meta.ts";
import { NetworkPolicies } from "../objects/network-policy.ts";
import { Nodes } from "../objects/node.ts";
import { Notifiers } from "../objects/notifier.ts";
import { Pipelines } from "../objects/pipeline.ts";
import { Releases } from "../objects/release.ts";
import { Restores } from "../objects/restore.ts";
import { hasEnded, Runs } from "../objects/run.ts";
import { Services } from "../objects/service.ts";
import { isDone, Snapshots } from "../objects/snapshot.ts";
import { Tasks } from "../objects/task.ts";
import { Volumes } from "../objects/volume.ts";
import { examineOperation, examinePlan } from "./causes/backup.ts";
import { examineCertificate } from "./causes/certificate.ts";
import { examineDeletion } from "./causes/deletion.ts";
import { examineImage } from "./causes/image.ts";
import { examineIngress } from "./causes/ingress.ts";
import { examineNode, examineVolume, isOnUnreadyNode } from "./causes/node.ts";
import { examineNotifier } from "./causes/notifier.ts";
import { examinePolicy } from "./causes/policy.ts";
import { examineRelease, isNews, isOfFailedRelease } from "./causes/release.ts";
import { examineRollout } from "./causes/rollout.ts";
import { examinePipeline, examineRun } from "./causes/run.ts";
import { examineService } from "./causes/service.ts";
import { examineTask } from "./causes/task.ts";
import { type Finding, healthy } from "./finding.ts";
import { ClusterSnapshot } from "./snapshot.ts";

/** How one kind is diagnosed. */
interface Examiner<T extends ApiObject = ApiObject> {
  examine(object: T, snapshot: ClusterSnapshot): Finding;
  /** Whether a bare `why` looks at it. By default it does; not so if an owner reports on it, or it is out of date. */
  isTopLevel?(object: T, snapshot: ClusterSnapshot): boolean;
}

function examinerOf<T extends ApiObject>(kind: Kind<T>, value: Examiner<T>): KindEntry<Examiner> {
  return { kind, value };
}

const EXAMINERS: KindEntry<Examiner>[] = [
  examinerOf(Nodes, { examine: examineNode }),
  examinerOf(Pipelines, {
    examine: examinePipeline,
    isTopLevel: ({ status }) => status.message !== undefined,
  }),
  examinerOf(Runs, {
    examine: examineRun,
    isTopLevel: (run, snapshot) => {
      const latest = snapshot.find(Pipelines, run.spec.pipeline)?.status.lastRun;
      return !hasEnded(run) || latest === undefined || latest === run.metadata.name;
    },
  }),
  examinerOf(Releases, {
    examine: examineRelease,
    isTopLevel: isNews,
  }),
  examinerOf(Images, { examine: examineImage, isTopLevel: () => false }),
  examinerOf(Deployments, { examine: examineRollout }),
  examinerOf(DaemonSets, { examine: examineRollout }),
  examinerOf(Tasks, {
    examine: examineTask,
    isTopLevel: (task, snapshot) =>
      !SNAPSHOT_KINDS.some(({ kind }) => kind === controllerOf(task)?.kind) &&
      !isOfFailedRelease(task, snapshot) &&
      !examineTask(task, snapshot).related?.some(({ to }) => to.kind === Tasks.kind),
  }),
  examinerOf(Services, { examine: examineService }),
  examinerOf(Ingresses, { examine: examineIngress }),
  examinerOf(AcmeCertificates, { examine: examineCertificate, isTopLevel: () => false }),
  examinerOf(NetworkPolicies, { examine: examinePolicy }),
  examinerOf(Volumes, {
    examine: examineVolume,
    // Its plan speaks for itself.
    isTopLevel: isOnUnreadyNode,
  }),
  examinerOf(Notifiers, { examine: examineNotifier }),
  examinerOf(BackupPlans, { examine: examinePlan }),
  examinerOf(Snapshots, { examine: examineOperation, isTopLevel: () => false }),
  examinerOf(Restores, { examine: examineOperation, isTopLevel: (restore) => !isDone(restore) }),
];

/** What a diagnosis reads. Secrets are not among them: a task's status says which one it lacks. */
export const SNAPSHOT_KINDS: readonly Kind[] = EXAMINERS.map(({ kind }) => kind);

export function examine(object: ApiObject, snapshot: ClusterSnapshot): Finding {
  if (isDeleting(object)) return examineDeletion(object, snapshot);
  return (
    entryFor(EXAMINERS, object)?.examine(object, snapshot) ??
    healthy("Exists", "exists, and is not being deleted")
  );
}

export function isTopLevel(object: ApiObject, snapshot: ClusterSnapshot): boolean {
  return (
    isDeleting(object) || (entryFor(EXAMINERS, object)?.isTopLevel?.(object, snapshot) ?? true)
  );
}
