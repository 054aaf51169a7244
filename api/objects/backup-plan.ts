import { duplicates, type FieldError, problemIf, withPathPrefix } from "../schema/field-error.ts";
import { dnsLabel, duration, named, time } from "../schema/scalars.ts";
import { array, boolean, enumOf, integer, object, string } from "../schema/schema.ts";
import { formatAge } from "../schema/units.ts";
import { define, OUR_API, type TypeOf } from "./definition.ts";
import { EDITABLE } from "./grants.ts";
import { isDeleting } from "./meta.ts";
import { DEFAULT_TIME_ZONE, scheduleProblems } from "./pipeline/schedule.ts";
import type { Task } from "./task.ts";
import { volumesOf } from "./task/accessors.ts";
import { keepSchema, repositoryHostAccess, repositoryUrlSchema } from "./task/backup-job.ts";
import { hostAccessOf, specProblems, stepOnlyProblems } from "./task/rules.ts";
import type { TaskSpec } from "./task/spec.ts";
import { templateFields } from "./template.ts";
import { isReplaced, type Volume } from "./volume.ts";

export const BACKUP_DEFAULTS = { consistency: "Pause", maxPause: "1m", timeout: "6h" } as const;

/** Where a verifying container finds the restored Volumes, and what its spec calls that mount. */
export const RESTORED = { path: "/restored", volume: "orchctl-restored" } as const;

export const BackupPlans = define(
  {
    apiVersion: OUR_API,
    kind: "BackupPlan",
    plural: "backupplans",
    namespaced: true,
    description:
      "Copies Volumes into a restic repository on a schedule. Deleting it leaves the repository as it is.",
    fields: {
      spec: object(
        "What is backed up, where and when.",
        {
          schedule: string(
            "Five cron fields, a name such as @daily, or an interval. Without it, only `orchctl backup` starts one.",
          ),
          timeZone: string(`The schedule's time zone. Defaults to ${DEFAULT_TIME_ZONE}.`),
          repository: object(
            "It is made if it does not exist.",
            {
              url: repositoryUrlSchema,
              secret: named(
                "The Secret with RESTIC_PASSWORD, and the store's login, such as AWS_ACCESS_KEY_ID.",
              ),
            },
            ["url", "secret"],
          ),
          volumes: array(
            "Defaults to all of the namespace's, but for pipelines' workspaces.",
            named(""),
          ),
          cluster: boolean(
            "Adds the cluster's own backup, with its keys. Only an administrator may write such a plan.",
          ),
          consistency: enumOf(
            `What happens to a Volume's users while it is copied on its node. Defaults to ${BACKUP_DEFAULTS.consistency}.`,
            ["Pause", "Stop", "None"],
          ),
          maxPause: duration(
            `A copy that needs a longer pause fails. Defaults to ${BACKUP_DEFAULTS.maxPause}.`,
            1,
          ),
          timeout: duration(
            `How long each step may run. Defaults to ${BACKUP_DEFAULTS.timeout}.`,
            1000,
          ),
          keep: keepSchema,
          verify: object(
            `A Task's spec that checks each snapshot, restored at ${RESTORED.path}/VOLUME. A process has them in its working folder.`,
            templateFields,
          ),
        },
        ["repository"],
      ),
      status: object("How it is going.", {
        observedGeneration: integer("The generation for which the repository has been tried."),
        observedEpoch: string(
          "The store's epoch at that time, which a restore of the cluster changes.",
        ),
        message: string("Why the repository cannot be used."),
        lastScheduleTime: time("The last due time that has been acted on."),
        lastBackupAt: time("When a Snapshot last completed."),
      }),
    },
    required: ["spec"],
  },
  {
    grants: EDITABLE,
    nameRule: dnsLabel(52),
    shortNames: ["plan", "plans"],
    columns: [
      { name: "Schedule", cell: ({ spec }) => spec.schedule },
      { name: "Volumes", cell: ({ spec }) => spec.volumes?.join() ?? "all" },
      { name: "Last", cell: ({ status }, now) => formatAge(status.lastBackupAt, now) },
      { name: "Repository", wide: true, cell: ({ spec }) => spec.repository.url },
      { name: "Message", wide: true, cell: ({ status }) => status.message },
    ],
    validate: ({ spec }) =>
      withPathPrefix(
        ["spec"],
        [
          ...scheduleProblems(spec),
          ...duplicates(spec.volumes, String, (i) => ["volumes", i]),
          ...problemIf(
            spec.volumes?.length === 0 && !spec.cluster,
            ["volumes"],
            "names nothing to back up",
          ),
          ...withPathPrefix(["verify"], spec.verify ? verifyProblems(spec.verify) : []),
        ],
      ),
    hostAccess: ({ spec }) => {
      const message = repositoryHostAccess(spec.repository.url);
      return withPathPrefix(
        ["spec"],
        [
          ...(message === undefined ? [] : [{ path: ["repository", "url"], message }]),
          // Whoever can read the namespace's Secrets can open the repository.
          ...problemIf(
            spec.cluster === true,
            ["cluster"],
            "gives the namespace the cluster's keys",
          ),
          ...withPathPrefix(["verify"], spec.verify ? hostAccessOf(spec.verify) : []),
        ],
      );
    },
  },
);

export type BackupPlan = TypeOf<typeof BackupPlans>;

function verifyProblems(spec: TaskSpec): FieldError[] {
  return [
    ...specProblems(spec),
    ...stepOnlyProblems(spec),
    ...problemIf(spec.restartPolicy === "Always", ["restartPolicy"], "must let the check end"),
    ...problemIf(
      volumesOf(spec).length > 0,
      ["volumes"],
      `must not name a Volume: the restored ones are at ${RESTORED.path}`,
    ),
  ];
}

/** False for a pipeline's workspace, for scratch space, and for the data that a restore has replaced. */
export function isWorthBackingUp(volume: Volume): boolean {
  const { ownerReferences = [] } = volume.metadata;
  return ownerReferences.length === 0 && !isReplaced(volume) && !isDeleting(volume);
}

export function covers({ spec }: BackupPlan, volume: Volume): boolean {
  return spec.volumes?.includes(volume.metadata.name) ?? isWorthBackingUp(volume);
}

/** The plan's Volumes that hold data. Those that one task uses are together, and are copied at one moment. */
export function volumeGroupsOf(
  plan: BackupPlan,
  volumes: readonly Volume[],
  tasks: readonly Task[],
): string[][] {
  const groupOf = new Map(
    volumes
      .filter(
        (volume) =>
          covers(plan, volume) && volume.status.nodeName !== undefined && !isDeleting(volume),
      )
      .map(({ metadata, status }) => [
        metadata.name,
        { node: status.nodeName, names: [metadata.name] },
      ]),
  );
  for (const task of tasks.filter(({ spec }) => spec.job === undefined)) {
    const [first, ...others] = new Set(
      volumesOf(task.spec).flatMap((name) => groupOf.get(name) ?? []),
    );
    for (const other of others) {
      if (first === undefined || other.node !== first.node) continue;
      first.names.push(...other.names);
      for (const name of other.names) groupOf.set(name, first);
    }
  }
  return Array.from(new Set(groupOf.values()), ({ names }) => names.toSorted());
}
