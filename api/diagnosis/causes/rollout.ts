import type { DaemonSet } from "../../objects/daemon-set.ts";
import type { Deployment } from "../../objects/deployment.ts";
import { titleOf } from "../../objects/meta.ts";
import { isCurrent } from "../../objects/task.ts";
import { Annotation, Label } from "../../objects/well-known.ts";
import {
  command,
  type Finding,
  healthy,
  type RelatedObject,
  progressing,
  unhealthy,
} from "../finding.ts";
import type { ClusterSnapshot } from "../snapshot.ts";
import { configRemedies } from "./remedies.ts";

export function examineRollout(
  workload: Deployment | DaemonSet,
  snapshot: ClusterSnapshot,
): Finding {
  const {
    phase,
    message = "",
    readyReplicas = 0,
    desiredReplicas = 0,
    revisions = [],
  } = workload.status;
  const current = revisions.find(({ hash }) => hash === workload.status.revision);
  const title = titleOf(workload);
  const ready = `${readyReplicas} of ${desiredReplicas} ready`;
  const related = (words: string): RelatedObject[] =>
    snapshot.tasksOf(workload).map((to) => ({ to, message: words }));
  if (!isCurrent(workload) || phase === undefined) {
    return progressing("Progressing", "has changed, and its rollout has not begun yet");
  }

  switch (phase) {
    case "Ready":
      if (workload.metadata.annotations?.[Annotation.paused] !== undefined) {
        return healthy(
          "Paused",
          `has ${ready}, and takes up no change until a Release or an apply resumes it`,
        );
      }
      // A task that keeps dying is ready between its deaths.
      return {
        ...healthy(phase, `has ${ready}${message && `, but ${message}`}`),
        related: related(`has ${ready} just now`),
      };
    case "Progressing":
      return progressing(phase, `is rolling out: ${message}`, related(`has ${ready}`));
    case "RolledBack":
      return {
        ...unhealthy(
          "RolledBack",
          `runs an earlier revision, with ${ready}: ${message}`,
          { text: "Mend the change and apply it again." },
          command(
            "Or keep the revision that runs",
            workload,
            `rollout undo ${title} --to-revision ${current?.number}`,
          ),
        ),
        related: related(`runs an earlier revision, with ${ready}`).filter(
          ({ to }) => to.metadata.labels?.[Label.revision] === current?.hash,
        ),
      };
    case "Stalled": {
      const config = workload.status.details?.config;
      if (config !== undefined) {
        return unhealthy(
          "ConfigMissing",
          `cannot roll out: ${message}`,
          ...configRemedies(workload, config),
        );
      }
      const undo = command("Or return to the last revision", workload, `rollout undo ${title}`);
      return {
        ...unhealthy(
          "RolloutStalled",
          `has stalled: ${message}`,
          ...(revisions.length > 1 ? [undo] : []),
        ),
        related: related(`has stalled with ${ready}`),
      };
    }
  }
}
