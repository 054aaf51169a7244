import { type ApiObject, conditionOf, refInNamespace, refOf } from "../../objects/meta.ts";
import { isNodeLost, isNodeReady, type Node, Nodes, unclaimedOf } from "../../objects/node.ts";
import { type Volume, Volumes } from "../../objects/volume.ts";
import type { Advice } from "../explanation.ts";
import { command, type Finding, healthy, unhealthy } from "../finding.ts";
import type { ClusterSnapshot } from "../snapshot.ts";
import { backupsOf } from "./backup.ts";

export function nodeRemedies(name: string, snapshot: ClusterSnapshot): Advice[] {
  const restorable = snapshot
    .all(Volumes)
    .filter(({ status }) => status.nodeName === name && status.lastBackupAt);
  return [
    { text: `Start the agent on ${name}, or mend its way to the server.` },
    ...restorable.map((volume) => restoreAdvice(volume, volume.metadata.name, snapshot)),
    {
      text: "If the machine is gone for good, give up its tasks and volumes",
      command: `orchctl delete node/${name}`,
    },
  ];
}

export function examineNode(node: Node, snapshot: ClusterSnapshot): Finding {
  const { name } = node.metadata;
  const ready = conditionOf(node.status.conditions, "Ready");
  const said = ready?.message === undefined ? "" : `: ${ready.message}`;
  if (isNodeLost(node)) {
    return unhealthy("NodeLost", `is lost${said}`, ...nodeRemedies(name, snapshot));
  }
  if (!isNodeReady(node)) {
    return unhealthy("NodeNotReady", `is not ready${said}`, ...nodeRemedies(name, snapshot));
  }
  const trouble = networkTroubleOf(node);
  if (trouble !== undefined) return trouble;
  // Many a node is meant to do without Docker or a network of its own, so these are only remarks.
  const details = (node.status.conditions ?? [])
    .filter(({ status }) => status !== "True")
    .map(({ type, message, reason }) => message ?? `${type}: ${reason}`)
    .concat(unclaimedDataOf(node));
  return node.spec?.unschedulable
    ? {
        state: "Stopped",
        reason: "Cordoned",
        message: "is cordoned, and takes no new tasks",
        details,
        next: [{ text: "Let tasks onto it again", command: `orchctl uncordon ${name}` }],
      }
    : { ...healthy("Ready", "is ready"), details };
}

export function unclaimedDataOf({ metadata, status }: Node): string[] {
  return (status.unclaimedFolders ?? []).map(({ volume, folder, isReplaced }) => {
    if (isReplaced) {
      return `${metadata.name} has data of volume ${volume} that a restore replaced, and that no Volume names. Copy what you need from agent/volumes/${folder} in its data folder, and remove that.`;
    }
    const { name, namespace } = refOf(volume);
    return `${metadata.name} has data of volume ${volume} that no Volume names. Take it with \`orchctl restore volume/${name} -n ${namespace} --folder ${folder}\`, or remove agent/volumes/${folder} from its data folder.`;
  });
}

/** Set if a node cannot reach the others, or not in the way that was asked for. */
export function networkTroubleOf({ status }: Node): Finding | undefined {
  const [peers, encrypted] = ["PeersReachable", "NetworkEncrypted"]
    .map((type) => conditionOf(status.conditions, type))
    .map((condition) => (condition?.status === "False" ? condition : undefined));
  if (encrypted?.reason === "WireGuardMissing") {
    return unhealthy("WireGuardMissing", `is not encrypting: ${encrypted.message}`, {
      text: "To do without encryption, start the server with --no-encrypt-network.",
    });
  }
  return (
    peers &&
    unhealthy("PeersUnreachable", `is cut off: ${peers.message}`, {
      text: "Open that port between the nodes. If one of those addresses is not the one that other nodes reach, give its agent --address.",
    })
  );
}

function unreadyNodeOf({ status }: Volume, snapshot: ClusterSnapshot): Node | undefined {
  const node = snapshot.find(Nodes, status.nodeName);
  return node === undefined || isNodeReady(node) ? undefined : node;
}

export function isOnUnreadyNode(volume: Volume, snapshot: ClusterSnapshot): boolean {
  return unreadyNodeOf(volume, snapshot) !== undefined;
}

export function examineVolume(volume: Volume, snapshot: ClusterSnapshot): Finding {
  const { nodeName, lastBackupAt } = volume.status;
  if (nodeName === undefined) return healthy("Unused", "has not been used, and is on no node yet");
  const node = unreadyNodeOf(volume, snapshot);
  const { details, related } = backupsOf(volume, snapshot);
  const remedies = lastBackupAt ? [restoreAdvice(volume, volume.metadata.name, snapshot)] : [];
  // Someone who may not list nodes sees none.
  if (snapshot.all(Nodes).length > 0 && snapshot.find(Nodes, nodeName) === undefined) {
    return {
      ...unhealthy("NodeDeleted", `is on ${nodeName}, which has been deleted`, ...remedies),
      details,
    };
  }
  return {
    ...healthy("Placed", `is on ${nodeName}`),
    details,
    related: [...(node ? [{ to: node }] : []), ...related],
    next: node ? remedies : [],
  };
}

export function restoreAdvice(
  neighbour: ApiObject,
  volume: string,
  snapshot: ClusterSnapshot,
): Advice {
  const [kept] = unclaimedOf(
    refInNamespace(neighbour, volume),
    snapshot.all(Nodes).filter((node) => !isNodeLost(node)),
  );
  if (kept !== undefined) {
    return command(
      `Node ${kept.nodeName} has data of volume ${volume}, which may be later than any snapshot. Take that`,
      neighbour,
      `restore volume/${volume} --folder ${kept.folder}`,
    );
  }
  return command(
    `If its data is gone for good, restore volume ${volume} from its last backup`,
    neighbour,
    `restore volume/${volume}`,
  );
}
