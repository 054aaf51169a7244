// What a Release has to do, and in which order.

import { changedTitlesOf, readsChangedConfig } from "../../../api/apply/changes.ts";
import type { ValidatedManifest } from "../../../api/apply/check.ts";
import { dependencyKeysOf, workloadKey } from "../../../api/apply/order.ts";
import { isVerification } from "../../../api/apply/release.ts";
import type { Applied } from "../../../api/apply/write.ts";
import type { ManifestObject } from "../../../api/formats/manifest.ts";
import { Images } from "../../../api/objects/image.ts";
import { titleOf } from "../../../api/objects/meta.ts";
import type { Release, ReleaseStep } from "../../../api/objects/release.ts";
import { Tasks } from "../../../api/objects/task.ts";
import { containersOf } from "../../../api/objects/task/accessors.ts";
import { clusterImageOf } from "../../../api/objects/task/images.ts";
import { isOneShot, taskSpecOf, WORKLOAD_KINDS } from "../../../api/objects/workloads.ts";
import { getOwn, sameJson, textAt } from "../../../system/json.ts";
import { inOrder } from "../../../system/ordering.ts";

export const CONFIGURE = "configure";
const ROUTE = "route";
const WATCH = "watch";

type Plan = Pick<Release["status"], "steps" | "changed" | "added">;

/** `dryRuns` say what writing each object would do now. `live` is what the live Release wrote. */
export function planRelease(
  release: Release,
  dryRuns: readonly Applied[],
  live: readonly ValidatedManifest[],
): Plan {
  const isRollback = release.spec.rollbackOf !== undefined;
  const titlesOf = (some: readonly Applied[]): string[] =>
    some.map(({ manifest }) => titleOf(manifest.object));
  const changed = changedTitlesOf(dryRuns);
  const proven = new Map(live.map(({ object }) => [titleOf(object), object]));
  const originals = new Map(release.spec.objects.map((object) => [titleOf(object), object]));

  const images = dryRuns.filter(({ manifest }) => manifest.kind === Images);
  const workloads = dryRuns
    .filter(
      ({ manifest }) =>
        WORKLOAD_KINDS.includes(manifest.kind) && !(isRollback && isOneShot(manifest.object)),
    )
    .map((applied) => ({ applied, step: stepFor(applied, changed, proven) }));
  const checks = workloads.filter(({ step }) => step.role === "Verify");
  const rollouts = workloads.filter(({ step }) => step.role !== "Verify");
  const namesOf = (steps: readonly ReleaseStep[]): string[] => steps.map(({ name }) => name);
  /** Each comes after those among them that it depends on, or else after `first`. */
  const after = (first: string, some: typeof workloads): ReleaseStep[] => {
    const names = new Map(
      some.map(({ applied, step }) => [workloadKey(applied.manifest.object), step.name]),
    );
    return some.map(
      ({
        applied: {
          manifest: { object },
        },
        step,
      }) => {
        // As it is written, it waits for no one-shot.
        const original = {
          ...object,
          ...originals.get(titleOf(object)),
          metadata: object.metadata,
        };
        const needs = dependencyKeysOf(original).flatMap((key) => names.get(key) ?? []);
        return { ...step, after: needs.length > 0 ? needs : [first] };
      },
    );
  };

  const builds = images.map((applied) => imageStep("Build", applied));
  const stores = images.map((applied) => ({ ...imageStep("Store", applied), after: [ROUTE] }));
  const pulls = workloads
    .filter(({ applied, step }) => !isRollback && needsPull(applied.manifest.object, step))
    .map(({ step }): ReleaseStep => ({
      name: `pull for ${step.subject}`,
      role: "Pull",
      subject: step.subject,
      state: "Waiting",
    }));
  const rolling = after(CONFIGURE, rollouts);
  const verifying = after(ROUTE, checks);
  const steps: ReleaseStep[] = [
    ...builds,
    ...pulls,
    { name: CONFIGURE, role: "Configure", state: "Waiting", after: namesOf([...builds, ...pulls]) },
    ...rolling,
    {
      name: ROUTE,
      role: "Route",
      state: "Waiting",
      after: rolling.length > 0 ? namesOf(rolling) : [CONFIGURE],
    },
    ...verifying,
    { name: WATCH, role: "Watch", state: "Waiting", after: [ROUTE] },
    ...stores,
    {
      name: "finish",
      role: "Finish",
      state: "Waiting",
      after: [WATCH, ...namesOf([...verifying, ...stores])],
    },
  ];
  const rolled = workloads
    .filter(({ step }) => step.state !== "Unchanged")
    .map(({ applied }) => applied);
  return {
    steps,
    changed: Array.from(new Set([...changed, ...titlesOf(rolled)])),
    added: titlesOf(dryRuns.filter(({ verb }) => verb === "created")),
  };
}

function imageStep(role: "Build" | "Store", { manifest, before }: Applied): ReleaseStep {
  const subject = titleOf(manifest.object);
  const isReady = textAt(before, "status", "phase") === "Ready";
  return {
    name: `${role.toLowerCase()} ${subject}`,
    role,
    subject,
    state: isReady ? "Unchanged" : "Waiting",
  };
}

function stepFor(
  { manifest: { object }, before, verb }: Applied,
  changed: ReadonlySet<string>,
  proven: ReadonlyMap<string, object>,
): ReleaseStep {
  const subject = titleOf(object);
  const hasNewConfig = readsChangedConfig(object, changed);
  const differs = verb !== "unchanged" || hasNewConfig;
  if (isVerification(object)) {
    return {
      name: `verify with ${subject}`,
      role: "Verify",
      subject,
      state: "Waiting",
      restarts: true,
    };
  }
  const phase = textAt(before, "status", "phase");
  if (isOneShot(object)) {
    const state = differs || phase !== "Completed" ? "Waiting" : "Unchanged";
    return { name: `run ${subject}`, role: "OneShot", subject, state, restarts: true };
  }
  // What a failed Release left is in the cluster already, but has yet to show that it works.
  const isProven = !differs && sameJson(proven.get(subject), object);
  const isWell = phase === "Ready" || phase === "Running";
  const isRetry = before !== undefined && !isProven && !isWell;
  const restarts = isRetry || (object.kind === Tasks.kind && hasNewConfig) || undefined;
  return {
    name: `roll out ${subject}`,
    role: "Service",
    subject,
    state: isProven ? "Unchanged" : "Waiting",
    restarts,
  };
}

/** An image that never came from a registry may have been built again under its name. */
function needsPull(object: ManifestObject, { state }: ReleaseStep): boolean {
  const spec = taskSpecOf(object) ?? {};
  return containersOf(spec).some(({ image, imagePullPolicy }) => {
    if (image === undefined || clusterImageOf(image) !== undefined) return false;
    return (
      imagePullPolicy === "Always" ||
      (state !== "Unchanged" && getOwn(spec.pinnedImages, image)?.digest === undefined)
    );
  });
}

/** The steps that can begin. One with nothing to do holds others back until its own turn has come. */
export function stepsDue(steps: readonly ReleaseStep[]): ReleaseStep[] {
  const byName = new Map(steps.map((step) => [step.name, step]));
  const earlierOf = ({ after = [] }: ReleaseStep): ReleaseStep[] =>
    after.flatMap((name) => byName.get(name) ?? []);
  const passed = new Set<ReleaseStep>();
  const due: ReleaseStep[] = [];
  for (const step of inOrder(steps, earlierOf)) {
    if (!earlierOf(step).every((earlier) => passed.has(earlier))) continue;
    if (step.state === "Waiting") due.push(step);
    if (step.state === "Done" || step.state === "Unchanged") passed.add(step);
  }
  return due;
}
