import type { Command } from "commander";
import { isKind } from "../../api/objects/definition.ts";
import { titleOf } from "../../api/objects/meta.ts";
import { hasReason } from "../../api/objects/reasons.ts";
import { Tasks } from "../../api/objects/task.ts";
import { pathOf } from "../../api/wire/messages.ts";
import { failure } from "../exit.ts";
import { type ClusterFlags, withNamespace } from "../flags.ts";
import { findTargets } from "../kinds.ts";
import { print } from "../output/terminal.ts";
import { openSession } from "../session.ts";
import { requireTasksSelector } from "../tasks-of.ts";

export function define(command: Command): void {
  withNamespace(command)
    .argument("<target...>", "task/NAME, or run/NAME for the gates that the Run is waiting at")
    .action(async (args: string[], flags: ClusterFlags) => {
      const session = await openSession(flags);
      const { client } = session;
      for (const { object } of await findTargets(session, args, {}, Tasks)) {
        const gates = isKind(Tasks, object)
          ? [object]
          : (await client.list(Tasks, requireTasksSelector(object))).items.filter(({ status }) =>
              hasReason(status, "AwaitingApproval"),
            );
        if (gates.length === 0) throw failure(`${titleOf(object)} is not waiting for an approval`);
        for (const gate of gates) {
          await client.request({ method: "POST", path: pathOf(Tasks, gate.metadata, "approve") });
          print(`${titleOf(gate)} approved`);
        }
      }
    });
}
