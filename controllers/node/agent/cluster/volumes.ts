import { isDeleting, keyOf } from "../../../../api/objects/meta.ts";
import { volumesOf } from "../../../../api/objects/task/reading.ts";
import { Volumes } from "../../../../api/objects/volume.ts";
import { messageOf } from "../../../../system/errors.ts";
import type { Service } from "../../../../system/lifetime.ts";
import { informerOf } from "../../../loop/context.ts";
import { type Outcome, Reconciler } from "../../../loop/reconciler.ts";
import type { Workshop } from "../workshop.ts";

/** Erases a Volume's data when the Volume is being deleted and no task here has it, and at no other time. */
export function volumeKeeper(workshop: Workshop): Service {
  const { client, ledger, folders, node } = workshop;
  const volumes = informerOf(workshop, Volumes, { fieldSelector: `status.nodeName=${node.name}` });

  async function reconcile(key: string): Promise<Outcome> {
    const volume = volumes.get(key);
    if (volume === undefined || !isDeleting(volume)) return undefined;
    const { name, namespace, uid } = volume.metadata;
    const inUse = ledger
      .list()
      .some(
        ({ task, outcome }) =>
          outcome === undefined &&
          task.metadata.namespace === namespace &&
          volumesOf(task.spec).includes(name),
      );
    if (inUse) return { againInMs: 500 };
    try {
      await workshop.erase(folders.volume(uid));
    } catch (error) {
      const message = `its files cannot be erased: ${messageOf(error).slice(0, 1000)}`;
      if (volume.status.reason === undefined)
        await client.updateStatus(Volumes, volume, {
          ...volume.status,
          reason: "EraseFailed",
          message,
        });
      throw error;
    }
    await client.updateStatus(Volumes, volume, {});
    return undefined;
  }

  const reconciler = new Reconciler({ ...workshop, reconcile }).watch(volumes, ({ metadata }) =>
    keyOf(metadata),
  );
  return (signal) => reconciler.run(signal);
}
