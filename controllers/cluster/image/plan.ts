import type { Image, ImageContent, Variant } from "../../../api/objects/image.ts";
import { isNodeReady, type Node, platformOf } from "../../../api/objects/node.ts";
import { hasReason } from "../../../api/objects/reasons.ts";
import { hasFailedForGood, isCurrent, phaseOf, type Task } from "../../../api/objects/task.ts";
import { isMeantFor } from "../../../api/objects/task/node-filters.ts";
import type { TaskSpec } from "../../../api/objects/task/spec.ts";
import { unsafeCast } from "../../../system/json.ts";

/** A task that an Image needs. */
export type ImageStep =
  /** Its first build goes to any node that suits, and is for that node's platform. */
  { step: "build"; platform?: string; like?: TaskSpec } | { step: "store"; variant: Variant };

export interface ImagePlan {
  status: Image["status"];
  remove: Task[];
  create: ImageStep[];
}

export function stepName({ metadata }: Image, job: ImageStep): string {
  const platform = job.step === "store" ? job.variant.platform : job.platform;
  return [`${metadata.name}.${job.step}`, ...(platform?.split("/").slice(1) ?? [])].join("-");
}

/** `users` are the tasks that fit on no node because of the image's platforms. */
export function planImage(
  image: Image,
  tasks: readonly Task[],
  nodes: readonly Node[],
  users: readonly Task[],
): ImagePlan {
  const isRetry = !isCurrent(image);
  const hasFailed = (task: Task): boolean => hasFailedForGood(task) || phaseOf(task) === "Stopped";
  const isLost = (task: Task): boolean =>
    hasFailed(task)
      ? isRetry
      : phaseOf(task) === "Failed" || (isStore(task) && hasReason(task.status, "Unschedulable"));
  const lostTags = new Set(tasks.filter(isLost).map(tagOf));
  const live = tasks.filter((task) => !lostTags.has(tagOf(task)));

  const variants = withResults(image.status.variants ?? [], live, nodes).filter(
    ({ tag, content }) => content || !lostTags.has(tag),
  );
  const isSpent = (task: Task): boolean =>
    isStore(task) && variants.some(({ tag, content }) => content && tag === tagOf(task));
  const wanted: ImageStep[] = [
    ...(variants.length === 0 ? [{ step: "build" } as const] : buildsFor(users, variants, nodes)),
    ...variants
      .filter(({ content }) => content === undefined)
      .map((variant) => ({ step: "store", variant }) as const),
  ];
  const names = new Set(tasks.map(({ metadata }) => metadata.name));
  const failed = live.find(hasFailed);
  return {
    status: {
      phase: phaseOfImage(variants, failed),
      message: failed?.status.message,
      variants: variants.length > 0 ? variants : undefined,
      observedGeneration: image.metadata.generation,
    },
    remove: tasks.filter((task) => lostTags.has(tagOf(task)) || isSpent(task)),
    create: wanted.filter((job) => !names.has(stepName(image, job))),
  };
}

function isStore({ spec }: Task): boolean {
  return spec.imageJob?.build === undefined;
}

function tagOf({ spec }: Task): string {
  return spec.imageJob?.tag ?? "";
}

function phaseOfImage(
  variants: readonly Variant[],
  failed: Task | undefined,
): Image["status"]["phase"] {
  if (variants.some(({ content }) => content !== undefined)) return "Ready";
  if (failed !== undefined) return "Failed";
  return variants.length > 0 ? "Storing" : "Building";
}

function withResults(
  recorded: readonly Variant[],
  tasks: readonly Task[],
  nodes: readonly Node[],
): Variant[] {
  const completed = tasks.filter((task) => phaseOf(task) === "Completed");
  const byPlatform = new Map(recorded.map((variant) => [variant.platform, variant]));
  for (const task of completed.filter((each) => !isStore(each))) {
    const { nodeName = "" } = task.status;
    const node = nodes.find(({ metadata }) => metadata.name === nodeName);
    const platform = platformOf(node ?? { metadata: {} });
    if (!byPlatform.has(platform)) {
      byPlatform.set(platform, { platform, nodeName, tag: tagOf(task) });
    }
  }
  return Array.from(byPlatform.values(), (variant) => {
    const output = completed.find((task) => isStore(task) && tagOf(task) === variant.tag)?.status
      .outputs?.["content"];
    return {
      ...variant,
      content:
        variant.content ?? (output ? unsafeCast<ImageContent>(JSON.parse(output)) : undefined),
    };
  });
}

function buildsFor(
  users: readonly Task[],
  variants: readonly Variant[],
  nodes: readonly Node[],
): ImageStep[] {
  const builds = new Map<string, ImageStep>();
  for (const { spec } of users) {
    for (const platform of nodes
      .filter((node) => isNodeReady(node) && isMeantFor(spec, node))
      .map(platformOf)) {
      if (!variants.some((variant) => variant.platform === platform)) {
        builds.set(platform, { step: "build", platform, like: spec });
      }
    }
  }
  return Array.from(builds.values());
}
