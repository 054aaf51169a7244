import { sameJson, textAt } from "../../system/json.ts";
import { problemIf } from "../schema/field-error.ts";
import { DNS_LABEL, dnsLabel, duration, named, type NameRule, time } from "../schema/scalars.ts";
import {
  anyObject,
  array,
  boolean,
  count,
  enumOf,
  type Infer,
  integer,
  map,
  object,
  refine,
  string,
  strings,
} from "../schema/schema.ts";
import { formatDuration } from "../schema/units.ts";
import { define, OUR_API, type TypeOf } from "./definition.ts";
import { EDITABLE } from "./grants.ts";
import { type ApiObject, controllerOf, type DraftMetadata, titleOf } from "./meta.ts";
import type { Task } from "./task.ts";
import { pinsSchema } from "./task/images.ts";
import { Annotation, Label } from "./well-known.ts";

export const RELEASE_DEFAULTS = { timeout: "1h", minUptimeSeconds: 10 };
export const KEPT_RELEASES = 10;
export const PROJECT_NAME: NameRule = dnsLabel(40);

/** An object as its file gave it. */
export interface ReleasedObject {
  apiVersion: string;
  kind: string;
  metadata: DraftMetadata & { name: string };
}

const releasedObjectSchema = refine(anyObject<ReleasedObject>(""), (given) => [
  ...[["apiVersion"], ["kind"], ["metadata", "name"]].flatMap((path) =>
    problemIf(textAt(given, ...path) === undefined, path, "is required"),
  ),
  ...["data", "stringData", "binaryData"].flatMap((field) =>
    problemIf(
      isConfig(given) && field in given,
      [field],
      "belongs in the Release's own copy of the object, which `view` cannot read",
    ),
  ),
  ...problemIf(
    given.kind === "Release" && given.apiVersion === OUR_API,
    ["kind"],
    "cannot be part of a Release",
  ),
]);

const stepSchema = object(
  "",
  {
    name: string("What it does, such as `roll out deployment/web`."),
    role: enumOf("Its kind of work.", [
      "Build",
      "Pull",
      "Configure",
      "OneShot",
      "Service",
      "Route",
      "Verify",
      "Watch",
      "Store",
      "Finish",
    ]),
    subject: string("The object that it is about, as KIND/NAME."),
    after: strings("The steps that come before it."),
    state: enumOf("Unchanged means that there is nothing for it to do.", [
      "Waiting",
      "Running",
      "Done",
      "Failed",
      "Unchanged",
    ]),
    restarts: boolean("Set if its subject is started afresh, though it may not have changed."),
    revision: string("The revision that it rolls out."),
    startedAt: time("When it began."),
    finishedAt: time("When it ended."),
  },
  ["name", "role", "state"],
);

export const Releases = define(
  {
    apiVersion: OUR_API,
    kind: "Release",
    plural: "releases",
    namespaced: true,
    description:
      "One version of a whole project, which is rolled out, verified, and undone if it fails. `orchctl deploy` makes one.",
    fields: {
      spec: object(
        "What is to run. This cannot be changed.",
        {
          project: named("The project's name.", PROJECT_NAME),
          number: count("Its place among the project's Releases."),
          objects: array(
            "All of the project. The data of the Secret or ConfigMap at index I is in one called RELEASE-config-I, which the Release owns.",
            releasedObjectSchema,
            { maxItems: 1000 },
          ),
          rollbackOf: count("The Release that it returns to. It then runs no one-shot."),
          adopted: boolean(
            "It only records what `apply` had made, so that there is something to go back to.",
          ),
          noRollback: boolean("If it fails, everything is left as it stands."),
          timeout: duration(`How long it may take. Defaults to ${RELEASE_DEFAULTS.timeout}.`, 1),
          origin: object(
            "The Run whose step made it.",
            { run: string("Its name."), commit: string("The commit of its source.") },
            ["run"],
          ),
          maker: object(
            "With whose rights it writes. The server sets this.",
            { name: string("The user."), groups: strings("Its groups.") },
            ["name", "groups"],
          ),
        },
        ["project", "number", "objects"],
      ),
      status: object(
        "How far it has come.",
        {
          phase: enumOf("It ends Live, Failed or RolledBack. A Live one becomes Superseded.", [
            "Pending",
            "Progressing",
            "RollingBack",
            "Live",
            "Failed",
            "RolledBack",
            "Superseded",
          ]),
          reason: string("Why it waits or has failed, in one word."),
          message: string("Why it is in this phase, for people."),
          previous: count("The Release that was live when it began."),
          steps: array("Its plan.", stepSchema),
          changed: strings("The objects that it changes or adds."),
          added: strings("Those among them that did not exist."),
          images: map("By workload, the exact images that it runs.", pinsSchema),
          cause: anyObject(
            "What `why` said of the step that failed, with its last lines of output.",
          ),
          restoredAt: time("When the previous Release's objects had been written back."),
          startedAt: time("When it began."),
          finishedAt: time("When it ended."),
          observedGeneration: integer("The generation that this status is about."),
        },
        ["phase"],
      ),
    },
    required: ["spec"],
  },
  {
    grants: EDITABLE,
    nameRule: DNS_LABEL,
    selectable: ["status.phase"],
    initialStatus: { phase: "Pending" },
    columns: [
      { name: "Phase", cell: ({ status }) => status.phase },
      {
        name: "Duration",
        cell: ({ status: { startedAt, finishedAt } }, now) =>
          startedAt &&
          formatDuration((finishedAt ? Date.parse(finishedAt) : now) - Date.parse(startedAt)),
      },
      { name: "By", cell: ({ spec }) => spec.maker?.name },
      { name: "Commit", wide: true, cell: ({ spec }) => spec.origin?.commit?.slice(0, 12) },
      { name: "Reason", cell: ({ status }) => status.reason },
      { name: "Message", wide: true, cell: ({ status }) => status.message },
    ],
    normalize: (release) => ({
      ...release,
      metadata: {
        ...release.metadata,
        labels: { ...release.metadata.labels, [Label.project]: release.spec.project },
      },
    }),
    validate: ({ metadata, spec }, old) =>
      old === undefined
        ? problemIf(
            metadata.name !== releaseName(spec.project, spec.number),
            ["metadata", "name"],
            "must be PROJECT-NUMBER",
          )
        : problemIf(!sameJson(spec, old.spec), ["spec"], "cannot be changed"),
    deletionWaitsFor: ({ status }) =>
      status.phase === "Progressing" || status.phase === "RollingBack"
        ? "it to be undone"
        : undefined,
  },
);

export type Release = TypeOf<typeof Releases>;
export type ReleaseStep = Infer<typeof stepSchema>;

export function releaseName(project: string, number: number): string {
  return `${project}-${number}`;
}

export function isOver({ status: { phase } }: Release): boolean {
  return phase !== "Pending" && phase !== "Progressing" && phase !== "RollingBack";
}

export function liveAmong(releases: readonly Release[]): Release | undefined {
  return releases.findLast(({ status }) => status.phase === "Live");
}

export function byNumber(a: Release, b: Release): number {
  return a.spec.number - b.spec.number;
}

export function isConfig({ apiVersion, kind }: { apiVersion?: unknown; kind?: unknown }): boolean {
  return apiVersion === "v1" && (kind === "Secret" || kind === "ConfigMap");
}

export function configCopyName({ metadata }: ApiObject, index: number): string {
  return `${metadata.name}-config-${index}`;
}

/** Whether a task runs for one of a Release's steps. */
export function isTaskOfRelease(release: Release, task: Pick<Task, "kind" | "metadata">): boolean {
  const { labels, annotations } = task.metadata;
  const owner = controllerOf(task);
  if (
    owner?.uid === release.metadata.uid ||
    annotations?.[Annotation.restart] === release.metadata.uid
  ) {
    return true;
  }
  const subject = titleOf(owner === undefined ? task : { kind: owner.kind, metadata: owner });
  return (release.status.steps ?? []).some(
    (step) =>
      step.subject === subject &&
      step.startedAt !== undefined &&
      (step.role === "Build" ||
        (step.role === "Service" && step.revision === labels?.[Label.revision])),
  );
}
