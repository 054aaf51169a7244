import type { Command } from "commander";
import {
  assertReplacingKeepsData,
  unkeptPulledPathsOf,
} from "../../api/apply/losses/image-data.ts";
import { Loss } from "../../api/apply/losses/names.ts";
import type { Client } from "../../api/client/client.ts";
import { controllerOf, titleOf } from "../../api/objects/meta.ts";
import { evictionPatch, stopPatch, type Task, Tasks } from "../../api/objects/task.ts";
import { volumesOf } from "../../api/objects/task/accessors.ts";
import { isActive } from "../../api/objects/task/status.ts";
import { onNodeLossOf, writesHostPath } from "../../api/objects/task/writers.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import { withBackground } from "../../system/lifetime.ts";
import { acceptsLoss, type FileFlags, withAcceptLoss } from "../apply/file-flags.ts";
import { failure, interruption } from "../exit.ts";
import { type ClusterFlags, duration, withCluster } from "../flags.ts";
import { note, print, warn } from "../output/terminal.ts";
import { openSession } from "../session.ts";
import { ifTimedOut, informerFor, withDeadline } from "../watching.ts";
import { nodeNameIn, setCordon } from "./cordon.ts";

interface Flags extends ClusterFlags, Pick<FileFlags, "acceptLoss" | "acceptLosses"> {
  force?: boolean;
  timeout?: number;
}

export function define(command: Command): void {
  withAcceptLoss(withCluster(command), "go on despite losses of data that no Volume keeps")
    .argument("<node>", "the node")
    .option("--force", "also stop what cannot be moved or would have to be waited for")
    .option("--timeout <duration>", "give up after this long", duration)
    .option("--ignore-daemonsets", "as it always does; for scripts written for kubectl")
    .action(drain);
}

/** `move` it, `wait` for it to finish, or leave it `stuck`. */
function fateOf(task: Task): "move" | "wait" | "stuck" {
  const { spec } = task;
  const endless = spec.restartPolicy === "Always";
  if (volumesOf(spec).length > 0 || spec.nodeName !== undefined) return endless ? "stuck" : "wait";
  // A service is stopped before it starts elsewhere, so even one that waits on node loss can move.
  return endless ||
    controllerOf(task)?.kind === "Deployment" ||
    (onNodeLossOf(spec) === "Replace" && controllerOf(task)?.kind !== "Run")
    ? "move"
    : "wait";
}

async function assertMovesKeepData(client: Client, node: string, flags: Flags): Promise<void> {
  if (acceptsLoss(flags)(Loss.imageVolume)) return;
  const { items } = await client.list(Tasks, { fieldSelector: `status.nodeName=${node}` });
  const moving = items.filter((task) => isToLeave(task) && fateOf(task) === "move");
  await assertReplacingKeepsData(client, moving, (task) => `moving ${titleOf(task)}`);
}

function isToLeave(task: Task): boolean {
  return isActive(task.status.phase) && controllerOf(task)?.kind !== "DaemonSet";
}

async function drain(node: string, flags: Flags): Promise<void> {
  const { client } = await openSession(flags);
  const name = nodeNameIn(node);
  await assertMovesKeepData(client, name, flags);
  await setCordon(client, name, true);
  const tasks = informerFor(client, Tasks, { fieldSelector: `status.nodeName=${name}` });
  const present = (): Task[] => tasks.list().filter(isToLeave);
  const awaited = (): Task[] =>
    present().filter((task) => flags.force === true || fateOf(task) !== "stuck");

  await withDeadline(flags.timeout, interruption(), (limited) =>
    withBackground([(stop) => tasks.run(stop)], limited, async (signal) => {
      // A binding that was under way when the node was cordoned can still arrive.
      for (const dealt = new Set<string>(); ;) {
        await tasks.until(
          () =>
            awaited().length === 0 || awaited().some(({ metadata }) => !dealt.has(metadata.uid)),
          signal,
        );
        if (awaited().length === 0) return;
        for (const task of awaited().filter(({ metadata }) => !dealt.has(metadata.uid))) {
          dealt.add(task.metadata.uid);
          const moves = fateOf(task) === "move";
          const otherwise = flags.force ? "is being stopped" : "is left to finish";
          note(`${titleOf(task)} ${moves ? "is being moved" : otherwise}`);
          if (moves && writesHostPath(task.spec)) {
            warn(`${titleOf(task)} writes a hostPath, whose files stay on ${name}`);
          }
          for (const path of moves ? unkeptPulledPathsOf(task) : []) {
            warn(`${titleOf(task)} starts without what its image keeps in ${path}`);
          }
          const patch =
            moves || (controllerOf(task)?.kind === "Deployment" && volumesOf(task.spec).length > 0)
              ? evictionPatch(task, "drain")
              : stopPatch(task);
          if (moves || flags.force) {
            await ignoreErrors(["NotFound"], client.patch(Tasks, task.metadata, patch));
          }
        }
      }
    }),
  ).catch(ifTimedOut(() => `still on ${name}: ${awaited().map(titleOf).join(", ")}`));

  const stuck = present().map(titleOf);
  if (stuck.length > 0) {
    throw failure(
      `${stuck.join(", ")} cannot leave ${name}, being pinned there or having a Volume there. --force stops them. The node takes no new task until \`orchctl uncordon ${name}\`.`,
    );
  }
  print(`node/${name} drained`);
}
