import { imagesOf } from "../../../api/objects/task/accessors.ts";
import { sleep } from "../../../system/clock.ts";
import { messageOf } from "../../../system/errors.ts";
import type { Runnable } from "../../../system/lifetime.ts";
import type { Machine } from "./cluster/machine.ts";
import type { AgentContext } from "./context.ts";
import type { DockerRuntime } from "../runtime/docker/docker-runtime.ts";
import type { ImageCache } from "../runtime/docker/images.ts";

const EVERY_MS = 60_000;
/** With less than this share of the disk free, images go as soon as they are a few minutes unused. */
const LOW_DISK_SHARE = 0.1;
const LOW_DISK_UNUSED_MS = 5 * 60_000;

/** Removes stray containers of this agent's, and unused images that it pulled. */
export function dockerMaintenance(
  { assignments, clock, log }: AgentContext,
  parts: { docker: DockerRuntime; images: ImageCache; machine: Machine; imageTtlMs: number },
): Runnable {
  const { docker, images, machine, imageTtlMs } = parts;
  return async (signal) => {
    for (
      ;
      !signal.aborted;
      await sleep(clock, Math.min(EVERY_MS, Math.max(imageTtlMs / 2, 500)), signal)
    ) {
      try {
        await docker.containers.sweep((key) => assignments.get(key) !== undefined);
        const { disk, freeDisk } = machine.totals();
        const needed = new Set(
          assignments
            .list()
            .flatMap(({ task, inputs }) => [
              ...imagesOf(task.spec),
              task.spec.imageJob?.tag,
              ...Object.values(inputs?.images ?? {}).flatMap(({ id, reference }) => [
                id,
                reference,
              ]),
            ]),
        );
        await images.collect(
          freeDisk / disk < LOW_DISK_SHARE ? Math.min(imageTtlMs, LOW_DISK_UNUSED_MS) : imageTtlMs,
          needed,
        );
      } catch (error) {
        log.debug({ error: messageOf(error) }, "could not tidy up Docker");
      }
    }
    await docker.containers.close();
  };
}
