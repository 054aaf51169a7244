import { type Command, Option } from "commander";
import { isKind } from "../../api/objects/definition.ts";
import { type ApiObject, titleOf } from "../../api/objects/meta.ts";
import { isOver, Releases } from "../../api/objects/release.ts";
import { hasEnded, Runs, skipFinallyPatch } from "../../api/objects/run.ts";
import { hasFinished, isStopRequested, stopPatch, Tasks } from "../../api/objects/task.ts";
import { getPath } from "../../system/json.ts";
import { badUsage, interruption } from "../exit.ts";
import { duration, type SelectionFlags, withSelection } from "../flags.ts";
import { findTargets } from "../kinds.ts";
import { print } from "../output/terminal.ts";
import { openSession } from "../session.ts";
import { awaitObject, ifTimedOut, withDeadline } from "../watching.ts";

function hasStopped(object: ApiObject): boolean {
  if (isKind(Releases, object)) return isOver(object);
  return isKind(Tasks, object) ? hasFinished(object) : isKind(Runs, object) && hasEnded(object);
}

export function define(command: Command): void {
  withSelection(command)
    .argument("<target...>", "task/NAME, run/NAME, or release/NAME, which is then undone")
    .option("--no-wait", "return once it has been asked to stop")
    .addOption(
      new Option("--timeout <duration>", "give up waiting after this long")
        .argParser(duration)
        .default(duration("2m"), "2m"),
    )
    .action(async (args: string[], flags: SelectionFlags & { wait: boolean; timeout: number }) => {
      const session = await openSession(flags);
      const { client } = session;
      const targets = await findTargets(session, args, flags, Tasks);
      const other = targets.find(
        ({ kind }) => kind !== Tasks && kind !== Runs && kind !== Releases,
      );
      if (other !== undefined) {
        throw badUsage(
          `only a task, a run or a release can be stopped, not ${titleOf(other.object)}; scale a deployment to 0, or suspend a pipeline`,
        );
      }
      const going = targets.filter(({ object }) => !hasStopped(object));
      for (const { object } of targets.filter((each) => !going.includes(each))) {
        print(
          `${titleOf(object)} has already ended: it is ${String(getPath(object, ["status", "phase"]))}`,
        );
      }
      for (const { kind, object } of going) {
        // Only a second stop, or one that comes while they run, is meant for a Run's finally steps.
        const isForFinally =
          isKind(Runs, object) && (object.status.result !== undefined || isStopRequested(object));
        await client.patch(
          kind,
          object.metadata,
          isForFinally ? skipFinallyPatch(object) : stopPatch(object),
        );
      }

      await withDeadline(flags.timeout, interruption(), async (signal) => {
        for (const { kind, object } of going) {
          const stopped = (now: ApiObject | undefined): true | undefined =>
            now === undefined ||
            hasStopped(now) ||
            now.metadata.generation !== object.metadata.generation ||
            undefined;
          if (flags.wait) {
            await awaitObject(client, kind, object.metadata, stopped, signal).catch(
              ifTimedOut(() => `${titleOf(object)} has not stopped yet; its node may be down`),
            );
          }
          print(`${titleOf(object)} ${flags.wait ? "stopped" : "is stopping"}`);
        }
      });
    });
}
