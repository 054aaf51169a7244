import { isDeleting, keyOf } from "../../../../api/objects/meta.ts";
import { volumesOf } from "../../../../api/objects/task/accessors.ts";
import { Volumes } from "../../../../api/objects/volume.ts";
import { messageOf } from "../../../../system/errors.ts";
import type { Runnable } from "../../../../system/lifetime.ts";
import { informerOf } from "../../../loop/context.ts";
import { type Result, Reconciler } from "../../../loop/reconciler.ts";
import type { AgentContext } from "../context.ts";

/** Erases a Volume's data when the Volume is being deleted and no task here has it, and at no other time. */
export function volumeCleaner(agent: AgentContext): Runnable {
  const { client, assignments, folders, node } = agent;
  const volumes = informerOf(agent, Volumes, { fieldSelector: `status.nodeName=${node.name}` });

  async function reconcile(key: string): Promise<Result> {
    const volume = volumes.get(key);
    if (volume === undefined || !isDeleting(volume)) return undefined;
    const { name, namespace, uid } = volume.metadata;
    const inUse = assignments
      .list()
      .some(
        ({ task, outcome }) =>
          outcome === undefined &&
          task.metadata.namespace === namespace &&
          volumesOf(task.spec).includes(name),
      );
    if (inUse) return { againInMs: 500 };
    try {
      await agent.erase(folders.volume(uid));
    } catch (error) {
      const message = `its files cannot be erased: ${messageOf(error).slice(0, 1000)}`;
      if (volume.status.reason === undefined) {
        await client.updateStatus(Volumes, volume, {
          ...volume.status,
          reason: "EraseFailed",
          message,
        });
      }
      throw error;
    }
    await client.updateStatus(Volumes, volume, {});
    return undefined;
  }

  const reconciler = new Reconciler({ ...agent, reconcile }).watch(volumes, ({ metadata }) =>
    keyOf(metadata),
  );
  return (signal) => reconciler.run(signal);
}
