import type { Command } from "commander";
import { startRun } from "../../api/client/start-run.ts";
import { Pipelines } from "../../api/objects/pipeline.ts";
import { awaitRun } from "../apply/outcome.ts";
import { awaitAndReport } from "../apply/report.ts";
import { badUsage, interruption } from "../exit.ts";
import { type ClusterFlags, pair, type WaitFlags, withNamespace, withWait } from "../flags.ts";
import { findOne } from "../kinds.ts";
import { print } from "../output/terminal.ts";
import { openSession } from "../session.ts";

export function define(command: Command): void {
  withWait(withNamespace(command), "wait for the Run to end, and exit with its result")
    .argument("<pipeline...>", "NAME or pipeline/NAME")
    .option("--var <k=v>", "a variable for this Run; may be repeated", pair)
    .action(
      async (
        args: string[],
        flags: ClusterFlags & WaitFlags & { var?: Record<string, string> },
      ) => {
        const session = await openSession(flags);
        const { object } = await findOne(session, args, Pipelines);
        if (object.kind !== Pipelines.kind) {
          throw badUsage("only a pipeline can be started; for a task, use `orchctl restart`");
        }
        const run = await startRun(session.client, object, flags.var);
        print(`run/${run} started`);
        if (flags.wait) {
          await awaitAndReport(
            session.client,
            [(waiting) => awaitRun(waiting, object, run)],
            flags.timeout,
            interruption(),
          );
        }
      },
    );
}
