import type { Command } from "commander";
import { isKind } from "../../api/objects/definition.ts";
import { type ApiObject, type Condition, titleOf } from "../../api/objects/meta.ts";
import { hasEnded, Runs } from "../../api/objects/run.ts";
import { hasFinished, Tasks } from "../../api/objects/task.ts";
import { getPath, unsafeCast } from "../../system/json.ts";
import { outcomeOf } from "../apply/outcome.ts";
import { awaitAndReport } from "../apply/report.ts";
import { badUsage, failure, interruption } from "../exit.ts";
import { duration, type SelectionFlags, withSelection } from "../flags.ts";
import { findTargets, parseTargets, refIn } from "../kinds.ts";
import { compileTemplate } from "../output/json-path-template.ts";
import { print } from "../output/terminal.ts";
import { openSession } from "../session.ts";
import { awaitObject, ifTimedOut, withDeadline } from "../watching.ts";

interface Flags extends SelectionFlags {
  for?: string;
  all?: boolean;
  timeout: number;
}

type Goal = (object: ApiObject | undefined) => boolean;

export function define(command: Command): void {
  withSelection(command)
    .argument("<target...>", "KIND NAME... or KIND/NAME...; a named object need not exist yet")
    .option(
      "--for <state>",
      "phase=PHASE, condition=TYPE[=STATUS], jsonpath={PATH}[=VALUE], create or delete; by default, its result",
    )
    .option("--all", "every object of the kind")
    .option(
      "--timeout <duration>",
      "give up after this long; 0 waits for ever (default: 30s)",
      duration,
    )
    .action((args: string[], flags: Partial<Flags>) => wait(args, { timeout: 30_000, ...flags }));
}

function phaseOf(object: ApiObject | undefined): string {
  const phase = getPath(object, ["status", "phase"]);
  return typeof phase === "string" ? phase : "";
}

function goalOf(state: string): Goal {
  if (state === "delete") return (object) => object === undefined;
  if (state === "create") return (object) => object !== undefined;
  const same = (a: string, b: string): boolean => a.toLowerCase() === b.toLowerCase();
  const current = (object: ApiObject | undefined): boolean =>
    object !== undefined &&
    (getPath(object, ["status", "observedGeneration"]) ?? object.metadata.generation) ===
      object.metadata.generation;

  const [, path, value] = /^jsonpath=(\{.*\}|[^=]*)(?:=(.*))?$/s.exec(state) ?? [];
  if (path !== undefined) {
    const render = compileTemplate(path);
    return (object) =>
      object !== undefined &&
      (value === undefined ? render(object) !== "" : render(object) === value);
  }
  const [, form, name = "", status = "True"] =
    /^(phase|condition)=(\w[\w./-]*)(?:=(\w+))?$/.exec(state) ?? [];
  if (form === undefined) {
    throw badUsage(
      "--for must be phase=PHASE, condition=TYPE[=STATUS], jsonpath={PATH}[=VALUE], create or delete",
    );
  }
  return (object) => {
    const conditions =
      form === "phase"
        ? []
        : (unsafeCast<Condition[] | undefined>(getPath(object, ["status", "conditions"])) ?? []);
    const inPhase =
      same(status, "True") && same(phaseOf(object), name.replace(/^complete$/i, "Completed"));
    return (
      current(object) &&
      (inPhase || conditions.some((each) => same(each.type, name) && same(each.status, status)))
    );
  };
}

async function wait(args: string[], flags: Flags): Promise<void> {
  const goal = flags.for === undefined ? undefined : goalOf(flags.for);
  const session = await openSession(flags);
  const { client } = session;
  const wanted = await parseTargets(client, args, flags);
  const targets = wanted.every(({ name }) => name !== undefined)
    ? wanted.map(({ kind, name = "" }) => ({ kind, ref: refIn(session, kind, name) }))
    : (await findTargets(session, args, flags)).map(({ kind, object }) => ({
        kind,
        ref: object.metadata,
      }));
  if (targets.length === 0 && flags.for !== "delete") throw failure("nothing matches");

  if (goal === undefined) {
    return awaitAndReport(
      client,
      targets.map(
        ({ kind, ref }) =>
          async (waiting) =>
            outcomeOf(
              waiting,
              await awaitObject(client, kind, ref, (object) => object, waiting.signal).catch(
                ifTimedOut(() => `${titleOf({ kind: kind.kind, metadata: ref })} does not exist`),
              ),
            ),
      ),
      flags.timeout,
      interruption(),
    );
  }
  await withDeadline(flags.timeout, interruption(), async (signal) => {
    for (const { kind, ref } of targets) {
      const title = titleOf({ kind: kind.kind, metadata: ref });
      let state = "does not exist";
      const decide = (object: ApiObject | undefined): true | undefined => {
        state =
          object === undefined
            ? "does not exist"
            : `is ${[phaseOf(object) || "not there yet", getPath(object, ["status", "message"])].filter(Boolean).map(String).join(": ")}`;
        if (goal(object)) return true;
        const over =
          object !== undefined &&
          (isKind(Tasks, object) ? hasFinished(object) : isKind(Runs, object) && hasEnded(object));
        if (over && /^(phase|condition)=/.test(flags.for ?? "")) {
          throw failure(`${title} will not reach ${flags.for}: it ${state}`);
        }
        return undefined;
      };
      await awaitObject(client, kind, ref, decide, signal).catch(
        ifTimedOut(() => `${title} ${state}`),
      );
      print(`${title} condition met`);
    }
  });
}
