import type { Command } from "commander";
import { type DaemonSet, DaemonSets } from "../../api/objects/daemon-set.ts";
import { isKind, type Kind } from "../../api/objects/definition.ts";
import { type Deployment, Deployments } from "../../api/objects/deployment.ts";
import { titleOf } from "../../api/objects/meta.ts";
import { isNodeReady, Nodes } from "../../api/objects/node.ts";
import { evictionPatch, isReady, type Task, Tasks } from "../../api/objects/task.ts";
import { volumesOf } from "../../api/objects/task/accessors.ts";
import { isMeantFor, missingRuntime } from "../../api/objects/task/node-filters.ts";
import { Annotation } from "../../api/objects/well-known.ts";
import { formatAge } from "../../api/schema/units.ts";
import { randomHex } from "../../system/digest.ts";
import { getPath } from "../../system/json.ts";
import { outcomeOf, type Waiting } from "../apply/outcome.ts";
import { awaitAndReport } from "../apply/report.ts";
import { badUsage, failure, interruption } from "../exit.ts";
import {
  type ClusterFlags,
  duration,
  type WaitFlags,
  wholeNumber,
  withNamespace,
  withWait,
} from "../flags.ts";
import { findOne } from "../kinds.ts";
import { printTable } from "../output/table.ts";
import { note, print } from "../output/terminal.ts";
import { openSession, type Session } from "../session.ts";
import { requireTasksSelector } from "../tasks-of.ts";
import { defineRestart } from "./restart.ts";

interface Subject extends Session {
  kind: Kind<Deployment | DaemonSet>;
  workload: Deployment | DaemonSet;
}

export function define(command: Command): void {
  const subcommand = <F>(
    name: string,
    description: string,
    action: (subject: Subject, flags: F) => Promise<void>,
  ): Command =>
    withNamespace(command.command(name))
      .description(description)
      .argument("<target...>", "deployment/NAME or daemonset/NAME")
      .action(async (args: string[], flags: ClusterFlags & F) => {
        const session = await openSession(flags);
        const { object } = await findOne(session, args, Deployments);
        if (!isKind(Deployments, object) && !isKind(DaemonSets, object)) {
          throw badUsage("only a deployment or a daemonset has rollouts");
        }
        await action(
          {
            ...session,
            kind: object.kind === Deployments.kind ? Deployments : DaemonSets,
            workload: object,
          },
          flags,
        );
      });
  subcommand("status", "Wait for the rollout, and exit with its result", status).option(
    "--timeout <duration>",
    "give up after this long",
    duration,
  );
  subcommand("history", "List its revisions", history);
  withWait(
    subcommand("undo", "Return to an earlier revision, config included", undo),
    "wait until it is ready, and exit with the result",
  ).option("--to-revision <number>", "by default the last one that did not fail", wholeNumber);
  subcommand("rebalance", "Move tasks from crowded nodes to emptier ones", rebalance);
  defineRestart(
    command.command("restart").description("Replace every task, as an update would"),
    [Deployments, DaemonSets],
    "restarted",
  );
}

function status({ client, workload }: Subject, { timeout }: { timeout?: number }): Promise<void> {
  let said: unknown;
  const narrating = (waiting: Waiting): Waiting => ({
    ...waiting,
    seen(object) {
      waiting.seen?.(object);
      const message =
        getPath(object, ["status", "phase"]) === "Progressing"
          ? getPath(object, ["status", "message"])
          : undefined;
      if (typeof message === "string" && message !== said) note(message);
      said = message;
    },
  });
  return awaitAndReport(
    client,
    [(waiting) => outcomeOf(narrating(waiting), workload)],
    timeout,
    interruption(),
  );
}

async function history({
  workload: {
    status: { revisions = [], revision },
  },
}: Subject): Promise<void> {
  printTable(
    ["Revision", "Current", "Outcome", "Image", "Age", "Cause"],
    revisions.map((each) => [
      each.number,
      each.hash === revision ? "*" : "",
      each.outcome,
      each.template.spec.image,
      formatAge(each.createdAt, Date.now()),
      each.cause,
    ]),
  );
}

async function undo(subject: Subject, flags: WaitFlags & { toRevision?: number }): Promise<void> {
  const { client, kind, workload } = subject;
  const { revisions = [], revision } = workload.status;
  const target = revisions.findLast((each) =>
    flags.toRevision === undefined
      ? each.hash !== revision && each.outcome !== "Failed"
      : each.number === flags.toRevision,
  );
  if (target === undefined) {
    throw failure(
      `${titleOf(workload)} has no ${flags.toRevision === undefined ? "earlier revision" : `revision ${flags.toRevision}`}; see \`orchctl rollout history\``,
    );
  }
  const written = await client.modify(kind, workload.metadata, (latest) => {
    const annotations = {
      ...latest.metadata.annotations,
      [Annotation.undo]: `${target.hash} ${randomHex(4)}`,
    };
    return {
      ...latest,
      metadata: { ...latest.metadata, annotations },
      spec: { ...latest.spec, template: target.template },
    };
  });
  print(`${titleOf(workload)} is returning to revision ${target.number}`);
  if (flags.wait) await status({ ...subject, workload: written }, flags);
}

async function rebalance({ client, workload }: Subject): Promise<void> {
  if (workload.kind !== Deployments.kind) {
    throw badUsage("a daemonset has one task on each node already");
  }
  const { spec } = workload.spec.template;
  const nodes = (await client.list(Nodes)).items.filter(
    (node) =>
      isNodeReady(node) &&
      !node.spec?.unschedulable &&
      isMeantFor(spec, node) &&
      missingRuntime(spec, node) === undefined,
  );
  const tasks = (await client.list(Tasks, requireTasksSelector(workload))).items.filter(
    (task) => isReady(task) && task.metadata.annotations?.[Annotation.evict] === undefined,
  );
  const piles = nodes.map(({ metadata }) =>
    tasks.filter((task) => task.status.nodeName === metadata.name),
  );
  const moving: Task[] = [];
  for (;;) {
    piles.sort((a, b) => b.length - a.length);
    const [fullest = [], emptiest = []] = [piles[0], piles.at(-1)];
    const task = fullest.length - emptiest.length > 1 ? fullest.pop() : undefined;
    if (task === undefined || volumesOf(task.spec).length > 0) break;
    emptiest.push(task);
    moving.push(task);
  }
  for (const task of moving) {
    await client.patch(Tasks, task.metadata, evictionPatch(task, "rebalance"));
  }
  print(
    moving.length === 0
      ? `${titleOf(workload)} has no task that can be moved to an emptier node`
      : `${titleOf(workload)} is moving ${moving.length} of its tasks`,
  );
}
