import { isKind } from "../objects/definition.ts";
import { Images } from "../objects/image.ts";
import { type ApiObject, titleOf } from "../objects/meta.ts";
import { Label } from "../objects/well-known.ts";
import { ApiError } from "../wire/status.ts";
import type { ValidatedManifest } from "./check.ts";

/** Project `a` with service `b-c` and project `a-b` with service `c` come to the same names. */
export function checkSameProject(
  { object }: ValidatedManifest,
  existing: ApiObject | undefined,
): void {
  // An Image is named for its content, so whoever builds the same shares it.
  if (isKind(Images, { ...object })) return;
  const [ours, theirs] = [object, existing].map((each) => each?.metadata.labels?.[Label.project]);
  if (ours === undefined || theirs === undefined || ours === theirs) return;
  throw new ApiError(
    "Forbidden",
    `${titleOf(object)} belongs to the project ${theirs}, not ${ours}; choose another name with --project`,
  );
}
