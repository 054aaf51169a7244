import { Client } from "../../api/client/client.ts";
import { isKind } from "../../api/objects/definition.ts";
import { type Image, Images } from "../../api/objects/image.ts";
import { type ApiObject, titleOf } from "../../api/objects/meta.ts";
import { hasReason } from "../../api/objects/reasons.ts";
import { isCurrent, phaseOf, Tasks } from "../../api/objects/task.ts";
import { Label } from "../../api/objects/well-known.ts";
import { interruptible, withBackground } from "../../system/lifetime.ts";
import { failure } from "../exit.ts";
import { note } from "../output/terminal.ts";
import { awaitObject, informerFor } from "../watching.ts";
import { LogMerger } from "./log-merger.ts";

/** Streams the builds of `written` to standard error until each is built or, if `stored`, kept in the cluster too. Fails if one does. */
export async function awaitImages(
  client: Client,
  written: readonly ApiObject[],
  how: { stored: boolean; local: boolean },
  signal: AbortSignal,
): Promise<void> {
  const hasEnded = (image: Image): boolean =>
    isCurrent(image) &&
    image.status.phase !== "Building" &&
    !(how.stored && image.status.phase === "Storing");
  const going = written
    .filter((image) => isKind(Images, image))
    .filter((image) => !hasEnded(image));
  if (going.length === 0) return;
  const names = going.map(({ metadata }) => metadata.name);
  const namespaces = new Set(going.map(({ metadata }) => metadata.namespace));
  const jobs = informerFor(client, Tasks, {
    namespace: namespaces.size === 1 ? going[0]?.metadata.namespace : undefined,
    labelSelector: `${Label.image} in (${names.join()})`,
  });

  const ended = await withBackground([(stop) => jobs.run(stop)], signal, async (stop) => {
    const merger = new LogMerger(client, {}, stop, process.stderr);
    jobs.onChange((task, before) => {
      // One that has failed at first sight is from an earlier try.
      if (task === undefined || (before === undefined && phaseOf(task) === "Failed")) return;
      if (how.stored || task.spec.imageJob?.build !== undefined) merger.observe(task, 0);
      const { reason, message } = task.status;
      if (
        hasReason(task.status, "Unschedulable", "ConfigMissing") &&
        reason !== before?.status.reason
      ) {
        note(`${titleOf(task)} waits: ${message}`);
      }
    });
    const images = await Promise.all(
      going.map(({ metadata }) =>
        awaitObject(
          client,
          Images,
          metadata,
          (image) => {
            if (image === undefined) throw failure(`image/${metadata.name} was deleted`);
            return hasEnded(image) ? image : undefined;
          },
          stop,
        ),
      ),
    );
    await interruptible(merger.flushed(), stop);
    return images;
  });
  const failed = ended.filter(({ status }) => status.phase === "Failed");
  if (failed.length === 0) return;
  await (await import("./post-mortem.ts")).printPostMortem(client, failed, how);
  throw failure();
}
