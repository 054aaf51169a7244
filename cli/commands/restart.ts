import type { Command } from "commander";
import { assertRestartKeepsData } from "../../api/apply/losses/image-data.ts";
import { Loss } from "../../api/apply/losses/names.ts";
import type { NamedKind } from "../../api/client/discovery.ts";
import { DaemonSets } from "../../api/objects/daemon-set.ts";
import { isKind } from "../../api/objects/definition.ts";
import { Deployments } from "../../api/objects/deployment.ts";
import { type ApiObject, titleOf } from "../../api/objects/meta.ts";
import { hasEnded, Runs } from "../../api/objects/run.ts";
import { restartPatch, Tasks } from "../../api/objects/task.ts";
import { acceptsLoss, type FileFlags, withAcceptLoss } from "../apply/file-flags.ts";
import { outcomeOf } from "../apply/outcome.ts";
import { awaitAndReport } from "../apply/report.ts";
import { badUsage, failure, interruption } from "../exit.ts";
import { type SelectionFlags, type WaitFlags, withSelection, withWait } from "../flags.ts";
import { findTargets } from "../kinds.ts";
import { print } from "../output/terminal.ts";
import { openSession } from "../session.ts";

type Flags = SelectionFlags & WaitFlags & Pick<FileFlags, "acceptLoss" | "acceptLosses">;

/** Defines a command that starts objects of `kinds` afresh. A bare name is of the first. */
export function defineRestart(command: Command, kinds: readonly NamedKind[], done: string): void {
  if (kinds.includes(Deployments)) {
    withAcceptLoss(command, "go on despite losses of data that no Volume keeps");
  }
  withWait(withSelection(command), "wait until it has ended or is ready, and exit with the result")
    .argument("<target...>", kinds.map(({ singular }) => `${singular}/NAME`).join(", "))
    .action(async (args: string[], flags: Flags) => {
      const session = await openSession(flags);
      const targets = await findTargets(session, args, flags, kinds[0]);
      for (const { kind, object } of targets) {
        if (!kinds.includes(kind)) {
          throw badUsage(
            `${titleOf(object)} cannot be ${done}, only ${kinds.map(({ plural }) => plural).join(", ")}`,
          );
        }
        if (!acceptsLoss(flags)(Loss.imageVolume)) {
          await assertRestartKeepsData(session.client, object);
        }
        if (isKind(Runs, object) && !hasEnded(object)) {
          throw failure(`${titleOf(object)} has not ended; stop it first`);
        }
        if (isKind(Runs, object) && object.status.phase === "Completed") {
          throw failure(
            `${titleOf(object)} completed; for a new Run, use \`orchctl start ${object.spec.pipeline}\``,
          );
        }
      }
      const written: ApiObject[] = [];
      for (const { kind, object } of targets) {
        written.push(
          await session.client.patch(kind, object.metadata, restartPatch(new Date().toISOString())),
        );
        print(`${titleOf(object)} ${done}`);
      }
      if (flags.wait) {
        await awaitAndReport(
          session.client,
          written.map((object) => (waiting) => outcomeOf(waiting, object)),
          flags.timeout,
          interruption(),
        );
      }
    });
}

export function define(command: Command): void {
  defineRestart(command, [Tasks, Deployments, DaemonSets, Runs], "restarted");
}
