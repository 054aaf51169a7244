// The key under which a step's result is kept. A wrong reuse is worse than none, so all is in it that
// is not known to be harmless.

import { posix } from "node:path";
import { referencesOf } from "../../../../api/objects/task/accessors.ts";
import { COMMIT_REFERENCE } from "../../../../api/objects/task/job.ts";
import { formatReference } from "../../../../api/objects/task/references.ts";
import type { Task } from "../../../../api/objects/task.ts";
import { Label } from "../../../../api/objects/well-known.ts";
import { sha256 } from "../../../../system/digest.ts";
import { canonicalJson, getOwn, mapValues, omit } from "../../../../system/json.ts";
import type { Listing } from "../../../../system/listing.ts";
import { PathPatterns } from "../../../../system/path-patterns.ts";
import { isWithin } from "../../../../system/trees.ts";
import type { Inputs } from "../../state/assignment.ts";

export interface KeyParts {
  task: Task;
  inputs: Inputs;
  /** Of its whole source. */
  listing: Listing;
  platform: string;
}

export function reuseKey({
  task: { spec, metadata },
  inputs,
  listing,
  platform,
}: KeyParts): string {
  // The first two are named after the Run.
  const { dependsOn: _dependsOn, dnsScope: _dnsScope, env = {}, ...rest } = spec;
  const own = {
    ...rest,
    env: env["ORCH_COMMIT"] === COMMIT_REFERENCE ? omit(env, "ORCH_COMMIT") : env,
  };
  const written = canonicalJson(own);
  const references = referencesOf(own).map(formatReference);
  return sha256(
    canonicalJson({
      step: metadata.labels?.[Label.step],
      written,
      // These differ from Run to Run, so they count only for a step that names them.
      commit: written.includes("ORCH_COMMIT") ? getOwn(inputs.values, COMMIT_REFERENCE) : undefined,
      run: /ORCH_RUN_ID|\$\{\{\s*task\./.test(written) ? metadata.uid : undefined,
      values: references.map((reference) => getOwn(inputs.values, reference) ?? null),
      data: inputs.data,
      images: mapValues(inputs.images ?? {}, ({ id }) => id),
      artifacts: (spec.fetch ?? []).map(
        ({ from, name }) => getOwn(inputs.artifacts, `${from}/${name}`)?.sha256 ?? null,
      ),
      files: filesRead(spec.inputs ?? [], listing),
      platform,
    }),
  );
}

/** What the patterns match, and whatever a link among that or on the way to it leads to. */
export function filesRead(patterns: readonly string[], listing: Listing): Listing {
  const wanted = new PathPatterns(
    patterns.map((pattern) =>
      posix.normalize(pattern).replace(/\/$/, "") === "." ? "**" : pattern,
    ),
  );
  const links = listing.filter(([, digest]) => digest.startsWith("link "));
  const reached = patterns.map((pattern) => posix.normalize(pattern));
  const followed = new Set<string>();
  const targets: string[] = [];
  const isRead = (path: string): boolean =>
    wanted.matches(path) ||
    followed.has(path) ||
    targets.some((target) => target === "." || isWithin(target, path));
  for (let count = -1; count < followed.size;) {
    count = followed.size;
    for (const [path, digest] of links) {
      if (
        followed.has(path) ||
        !(isRead(path) || [...reached, ...targets].some((each) => isWithin(path, each)))
      ) {
        continue;
      }
      followed.add(path);
      targets.push(
        posix.join(posix.dirname(path), digest.slice("link ".length)).replace(/\/$/, ""),
      );
    }
  }
  return listing.filter(([path]) => isRead(path));
}
