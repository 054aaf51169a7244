import { byText } from "../../system/json.ts";
import type { Client } from "../client/client.ts";
import { hooksOf, weightOf } from "../formats/helm.ts";
import { Pipelines } from "../objects/pipeline.ts";
import { Tasks } from "../objects/task.ts";
import { taskSpecOf } from "../objects/workloads.ts";
import type { ValidatedManifest } from "./check.ts";
import { isPrerequisite } from "./order.ts";

/** What is applied together. */
export interface Stage {
  manifests: ValidatedManifest[];
  /** It is a hook that runs. It is made anew each time, and has to complete before the next stage. */
  isJob: boolean;
}

/** Helm's hooks one by one, before and after the rest. It is an upgrade if any of the rest's workloads exists. */
export async function stagesOf(
  client: Client,
  manifests: readonly ValidatedManifest[],
): Promise<Stage[]> {
  const ordinary = manifests.filter(
    ({ object }) => !hooksOf(object).some((event) => /^(pre|post)-/.test(event)),
  );
  if (ordinary.length === manifests.length) return [{ manifests: ordinary, isJob: false }];

  const rest = ordinary.filter((manifest) => !isPrerequisite(manifest));
  const workloads = rest.filter(({ object }) => taskSpecOf(object) !== undefined);
  const stored = await Promise.all(
    (workloads.length > 0 ? workloads : rest).map(({ kind, object }) =>
      client.find(kind, object.metadata),
    ),
  );
  const event = stored.some((object) => object !== undefined) ? "upgrade" : "install";
  const runs = ({ kind }: ValidatedManifest): boolean => kind === Tasks || kind === Pipelines;
  const hooks = (when: string): Stage[] =>
    manifests
      .filter(({ object }) => hooksOf(object).includes(`${when}-${event}`))
      .toSorted(
        (a, b) =>
          weightOf(a.object) - weightOf(b.object) ||
          Number(runs(a)) - Number(runs(b)) ||
          byText(a.object.metadata.name, b.object.metadata.name),
      )
      .map((manifest) => ({ manifests: [manifest], isJob: runs(manifest) }));
  return [
    { manifests: ordinary.filter(isPrerequisite), isJob: false },
    ...hooks("pre"),
    { manifests: rest, isJob: false },
    ...hooks("post"),
  ].filter((stage) => stage.manifests.length > 0);
}
