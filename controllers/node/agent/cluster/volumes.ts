import { existsSync } from "node:fs";
import { isDeleting, keyOf, refOf } from "../../../../api/objects/meta.ts";
import type { Node } from "../../../../api/objects/node.ts";
import { volumesOf } from "../../../../api/objects/task/accessors.ts";
import {
  folderOf,
  isReplaced,
  isReplacedOf,
  type Volume,
  Volumes,
} from "../../../../api/objects/volume.ts";
import { messageOf } from "../../../../system/errors.ts";
import type { Runnable } from "../../../../system/lifetime.ts";
import { informerOf } from "../../../loop/context.ts";
import { recordEvent } from "../../../loop/events.ts";
import { type Result, Reconciler } from "../../../loop/reconciler.ts";
import { pauseFileOf } from "../../runtime/job/pause.ts";
import { AgentState } from "../../state/agent-state.ts";
import type { AgentContext } from "../context.ts";

const MAX_UNCLAIMED = 50;

export interface VolumeController {
  run: Runnable;
  /** Undefined until the cluster has said which Volumes are here. */
  unclaimed(): NonNullable<Node["status"]["unclaimedFolders"]> | undefined;
}

/**
 * Erases a Volume's data when the Volume is being deleted and no task here has it, and at no other
 * time. So data outlives a Volume that the store has lost, and a new one of its name is told where.
 */
export function volumeController(agent: AgentContext, state: AgentState): VolumeController {
  const { client, assignments, folders, node } = agent;
  const volumes = informerOf(agent, Volumes, { fieldSelector: `status.nodeName=${node.name}` });

  async function remember(volume: Volume): Promise<void> {
    const uid = folderOf(volume);
    const known = state.get("volumes") ?? {};
    const key = keyOf(volume.metadata);
    if (known[uid] === key) return;
    const isRestored = volume.status.folder !== undefined;
    for (const [earlier, itsKey] of isRestored ? [] : Object.entries(known)) {
      if (itsKey !== key || !existsSync(folders.volume(earlier))) continue;
      const message = `it starts empty in ${folders.volume(uid)}, but the data of an earlier Volume of this name is still in ${folders.volume(earlier)} on ${node.name}. To take that, stop its tasks and run \`orchctl restore volume/${volume.metadata.name} --folder ${earlier}\``;
      agent.log.warn({ volume: key }, message);
      const source = { component: "agent", host: node.name };
      await recordEvent(agent, source, volume, {
        type: "Warning",
        reason: "EarlierDataFound",
        message,
      });
    }
    if (isRestored && !isReplaced(volume) && !agent.isSuperseded(uid)) pointEarlierAt(volume);
    state.set("volumes", { ...state.get("volumes"), [uid]: key });
  }

  /** The data has come back to this node, so its trail no longer depends on the nodes in between. */
  function pointEarlierAt(volume: Volume): void {
    const { metadata } = volume;
    const known = state.get("volumes") ?? {};
    const here = { nodeName: node.name, folder: folderOf(volume) };
    const isEarlier = (folder: string): boolean => {
      const { name, namespace } = refOf(known[folder] ?? "");
      const isOwn = name === metadata.name || isReplacedOf(name, metadata.name);
      return isOwn && namespace === metadata.namespace;
    };
    const entries = Object.entries(state.get("superseded") ?? {});
    state.set(
      "superseded",
      Object.fromEntries(
        entries.map(([folder, next]) => [folder, isEarlier(folder) ? here : next]),
      ),
    );
  }

  /** The cluster forgets a Restore if it is itself restored from an earlier backup. This node does not. */
  async function syncSuperseded(volume: Volume): Promise<void> {
    const { status } = volume;
    const known = state.get("superseded") ?? {};
    const later = known[folderOf(volume)];
    if (isReplaced(volume)) {
      if (later === undefined && status.supersededBy !== undefined) {
        state.set("superseded", { ...known, [folderOf(volume)]: status.supersededBy });
      }
    } else if (later !== undefined && status.supersededBy === undefined) {
      await client.updateStatus(Volumes, volume, { ...status, supersededBy: later });
    }
  }

  async function reconcile(key: string): Promise<Result> {
    const volume = volumes.get(key);
    if (volume === undefined) return undefined;
    if (!isDeleting(volume)) {
      await remember(volume);
      return syncSuperseded(volume);
    }
    const { name, namespace } = volume.metadata;
    const uid = folderOf(volume);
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
      const folder = folders.volume(uid);
      for (const path of [folder, `${folder}.new`, pauseFileOf(folder)]) await agent.erase(path);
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
    const { [uid]: _erased, ...others } = state.get("volumes") ?? {};
    state.set("volumes", others);
    await client.updateStatus(Volumes, volume, {});
    return undefined;
  }

  function unclaimed(): ReturnType<VolumeController["unclaimed"]> {
    if (!volumes.synced) return undefined;
    const named = new Set(volumes.list().map(folderOf));
    return Object.entries(state.get("volumes") ?? {})
      .filter(([folder]) => !named.has(folder))
      .filter(([folder]) => existsSync(folders.volume(folder)))
      .slice(-MAX_UNCLAIMED)
      .map(([folder, volume]) => ({
        volume,
        folder,
        isReplaced: agent.isSuperseded(folder) || undefined,
      }));
  }

  const reconciler = new Reconciler({ ...agent, reconcile }).watch(volumes, ({ metadata }) =>
    keyOf(metadata),
  );
  return { run: (signal) => reconciler.run(signal), unclaimed };
}
