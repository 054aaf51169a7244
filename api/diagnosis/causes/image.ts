import { describeFailure, type Image, Images } from "../../objects/image.ts";
import { hasReason } from "../../objects/reasons.ts";
import { phaseOf, type Task } from "../../objects/task.ts";
import { type Finding, healthy, progressing, type RelatedObject, unhealthy } from "../finding.ts";
import { ClusterSnapshot } from "../snapshot.ts";

export function examineImage(image: Image, snapshot: ClusterSnapshot): Finding {
  const { phase, variants = [] } = image.status;
  const jobs = snapshot.tasksOf(image).filter((task) => phaseOf(task) !== "Completed");
  const related = (words: string): RelatedObject[] => jobs.map((to) => ({ to, message: words }));
  if (phase === "Failed") {
    return {
      ...unhealthy("BuildFailed", describeFailure(image)),
      related: related("could not be built"),
    };
  }
  if (phase !== "Ready") {
    return progressing(
      phase,
      `is being ${phase === "Storing" ? "stored" : "built"}`,
      related("is not ready"),
    );
  }
  const built = `is built for ${variants.map(({ platform }) => platform).join(" and ")}`;
  return { ...healthy("Ready", built), related: related(`${built} only`) };
}

export function examineImageWait({ status }: Task, snapshot: ClusterSnapshot): Finding {
  const { reason = "", message = "", details } = status;
  const to = snapshot.find(Images, details?.image);
  if (hasReason(status, "WaitingForImage")) return progressing(reason, message, to && [{ to }]);
  const advice = to
    ? []
    : [{ text: "Build it in this namespace with `orchctl build`, or correct the task's image." }];
  return { ...unhealthy(reason, `cannot start: ${message}`, ...advice), related: to && [{ to }] };
}
