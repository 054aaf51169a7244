import type { DaemonSet } from "../../objects/daemon-set.ts";
import type { Deployment } from "../../objects/deployment.ts";
import { titleOf } from "../../objects/meta.ts";
import { isCurrent } from "../../objects/task.ts";
import { Label } from "../../objects/well-known.ts";
import { command, type Finding, healthy, type Lead, progressing, unhealthy } from "../finding.ts";
import type { Scene } from "../scene.ts";
import { configCures } from "./cures.ts";

export function examineRollout(workload: Deployment | DaemonSet, scene: Scene): Finding {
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
  const leads = (words: string): Lead[] =>
    scene.tasksOf(workload).map((to) => ({ to, message: words }));
  if (!isCurrent(workload) || phase === undefined)
    return progressing("Progressing", "has changed, and its rollout has not begun yet");

  switch (phase) {
    case "Ready":
      // A task that keeps dying is ready between its deaths.
      return {
        ...healthy(phase, `has ${ready}${message && `, but ${message}`}`),
        leads: leads(`has ${ready} just now`),
      };
    case "Progressing":
      return progressing(phase, `is rolling out: ${message}`, leads(`has ${ready}`));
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
        leads: leads(`runs an earlier revision, with ${ready}`).filter(
          ({ to }) => to.metadata.labels?.[Label.revision] === current?.hash,
        ),
      };
    case "Stalled": {
      const cures = configCures(workload, message);
      if (cures.length > 0)
        return unhealthy("ConfigMissing", `cannot roll out: ${message}`, ...cures);
      const undo = command("Or return to the last revision", workload, `rollout undo ${title}`);
      return {
        ...unhealthy(
          "RolloutStalled",
          `has stalled: ${message}`,
          ...(revisions.length > 1 ? [undo] : []),
        ),
        leads: leads(`has stalled with ${ready}`),
      };
    }
  }
}
