import type { ApiObject } from "../../api/objects/meta.ts";
import { Label } from "../../api/objects/well-known.ts";
import { ApiError } from "../../api/wire/status.ts";
import { titleOf } from "../kinds.ts";
import type { Wish } from "./check.ts";

/** Project `a` with service `b-c` and project `a-b` with service `c` come to the same names. */
export function checkSameProject({ object }: Wish, existing: ApiObject | undefined): void {
  const [ours, theirs] = [object, existing].map((each) => each?.metadata.labels?.[Label.project]);
  if (ours === undefined || theirs === undefined || ours === theirs) return;
  throw new ApiError(
    "Forbidden",
    `${titleOf(object)} belongs to the project ${theirs}, not ${ours}; choose another name with --project`,
  );
}
