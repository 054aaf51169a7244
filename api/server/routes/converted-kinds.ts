// Kubernetes' workloads, which only orchctl's command line converts. kubectl is told that they exist,
// since the only message of ours that it will show is the answer to a request.

import { define, type Definition } from "../../objects/definition.ts";
import { ApiError } from "../../wire/status.ts";
import type { Call } from "../call.ts";
import type { Target } from "../target.ts";

const CONVERTED: Definition[] = [
  ["v1", "PersistentVolumeClaim"],
  ["apps/v1", "Deployment"],
  ["apps/v1", "StatefulSet"],
  ["apps/v1", "DaemonSet"],
  ["batch/v1", "Job"],
  ["batch/v1", "CronJob"],
].map(([apiVersion = "", kind = ""]) =>
  define(
    {
      apiVersion,
      kind,
      plural: `${kind.toLowerCase()}s`,
      namespaced: true,
      description: "",
      fields: {},
    },
    {},
  ),
);

export function convertedKindsFor(call: Call): Definition[] {
  return /^kubectl (apply|create|replace|diff)/.test(call.header("kubectl-command") ?? "")
    ? CONVERTED
    : [];
}

export function refuseConverted({ apiVersion, resource }: Target): void {
  const found = CONVERTED.find(
    (each) => each.apiVersion === apiVersion && each.plural === resource,
  );
  if (found === undefined) return;
  throw new ApiError(
    "BadRequest",
    `this is orchctl, which has no ${found.kind} of ${apiVersion}. \`orchctl apply -f FILE\` converts one.`,
  );
}
