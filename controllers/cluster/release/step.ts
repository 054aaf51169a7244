import type { ValidatedManifest } from "../../../api/apply/check.ts";
import { invalidAt } from "../../../api/formats/diagnostic.ts";
import { builtIn } from "../../../api/objects/built-ins.ts";
import { titleOf } from "../../../api/objects/meta.ts";
import type { Release, ReleaseStep } from "../../../api/objects/release.ts";
import type { Pins } from "../../../api/objects/task/images.ts";
import type { Judgement } from "./judge.ts";
import { type Neighbours, ReleaseWork } from "./work.ts";

export interface StepContext {
  work: ReleaseWork;
  release: Release;
  neighbours: Neighbours;
  /** As the Release writes them. */
  manifests: readonly ValidatedManifest[];
  signal: AbortSignal;
}

export type StepResult = Judgement & { pins?: Pins };

export function subjectOf(
  { manifests }: StepContext,
  { subject = "" }: ReleaseStep,
): ValidatedManifest {
  const manifest = manifests.find(
    ({ kind, object }) => titleOf(object) === subject && builtIn(kind.apiVersion, kind.kind),
  );
  if (manifest === undefined) {
    throw invalidAt({ file: subject }, "it is not among the Release's objects");
  }
  return manifest;
}

export function changedOf({ manifests, release }: StepContext): ValidatedManifest[] {
  return manifests.filter(({ object }) => release.status.changed?.includes(titleOf(object)));
}
