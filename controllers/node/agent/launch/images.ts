import { Content } from "../../../../api/client/content.ts";
import { describeFailure, type Image, Images, variantFor } from "../../../../api/objects/image.ts";
import { refInNamespace } from "../../../../api/objects/meta.ts";
import type { Cause } from "../../../../api/objects/reasons.ts";
import { keepsImages, type Task } from "../../../../api/objects/task.ts";
import { containersOf } from "../../../../api/objects/task/accessors.ts";
import type { Container } from "../../../../api/objects/task/container.ts";
import { clusterImageOf } from "../../../../api/objects/task/images.ts";
import { getOwn } from "../../../../system/json.ts";
import { type ImageRequest, StartError } from "../../runtime/runtime.ts";
import type { Assignment, LocalImage } from "../../state/assignment.ts";
import { type AgentContext, runtimeFor } from "../context.ts";
import { loginsOf } from "./inputs.ts";

/** Gets each of a task's images onto this node. `earlier` are those that its last attempt ran. */
export async function ensureImages(
  agent: AgentContext,
  { task, inputs: earlier }: Assignment,
  progress: (cause: Cause) => void,
  signal: AbortSignal,
): Promise<{ images: Record<string, LocalImage>; pulled: boolean }> {
  const runtime = runtimeFor(agent, { task });
  const containers = containersOf(task.spec).filter(({ image }) => image !== undefined);
  const logins = containers.length === 0 ? [] : await loginsOf(agent, task, signal);
  const images = new Map<string, LocalImage>();
  let pulled = false;
  for (const container of containers) {
    const { image: reference = "" } = container;
    const last = getOwn(earlier?.images, reference);
    const name = clusterImageOf(reference);
    const request: ImageRequest = { container, logins };
    if (name === undefined) {
      request.pin =
        getOwn(task.spec.pinnedImages, reference) ?? (keepsImages(task) ? last : undefined);
    } else request.stored = await storedImage(agent, task, name, last, signal);
    const found = await runtime.pull(request, progress, signal);
    if (found !== undefined) images.set(reference, found.image);
    pulled ||= found?.pulled === true;
  }
  return { images: Object.fromEntries(images), pulled };
}

async function storedImage(
  { client, connected, node }: AgentContext,
  task: Task,
  name: string,
  last: LocalImage | undefined,
  signal: AbortSignal,
): Promise<ImageRequest["stored"]> {
  const content = new Content(client, task.metadata.namespace, signal);
  const asLastTime = last && {
    variant: { platform: node.platform, nodeName: node.name, tag: last.reference },
    content,
  };
  if (asLastTime && !connected()) return asLastTime;
  const image = await client.find(Images, refInNamespace(task, name), { signal });
  const variant = image && variantFor(image, node.platform);
  const willNeverCome = image?.status.phase === "Failed" && variant?.nodeName !== node.name;
  if (variant !== undefined && !willNeverCome) return { variant, content };
  if (asLastTime) return asLastTime;
  const details = { image: name };
  if (image?.status.phase === "Building") {
    // The node that built it was lost before it had stored it.
    throw new StartError("wait", "Pulling", `waits for image ${name} to be built again`, {
      details,
    });
  }
  const message = `image ${name} ${whyUnavailable(image, node.platform)}`;
  throw new StartError("wait", "ImageUnavailable", message, { details });
}

function whyUnavailable(image: Image | undefined, platform: string): string {
  if (image === undefined) return "does not exist in this namespace";
  return image.status.phase === "Failed" ? describeFailure(image) : `is not built for ${platform}`;
}

/** The container, with its image as this node calls it. */
export function withLocalImage({ inputs }: Assignment, container: Container): Container {
  return {
    ...container,
    image: getOwn(inputs?.images, container.image ?? "")?.reference ?? container.image,
  };
}
