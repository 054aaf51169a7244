import type { Deployment } from "../../../api/objects/deployment.ts";
import type { Revision } from "../../../api/objects/template.ts";
import { sameJson } from "../../../system/json.ts";

export type RolloutStatus = Deployment["status"];

/** The part of a status that says which revision should run. */
export type RevisionHistory = Pick<RolloutStatus, "revision" | "override" | "observedUndo"> & {
  revisions: Revision[];
};

const KEPT_REVISIONS = 10;
/** Keeps the history of a large template well inside the limit for an object. */
const KEPT_BYTES = 256 * 2 ** 10;

export function targetOf({ revisions, revision }: RevisionHistory): Revision | undefined {
  return revisions.find(({ hash }) => hash === revision);
}

/** The history once `asked` is what the spec and config come to, and `undo` the latest request. */
export function resolveTargetRevision(
  status: RolloutStatus,
  asked: Omit<Revision, "number">,
  undo: string | undefined,
): RevisionHistory {
  const revisions = status.revisions ?? [];
  const undone =
    undo === status.observedUndo
      ? undefined
      : revisions.find(({ hash }) => hash === undo?.split(" ")[0]);
  let override = status.override?.insteadOf === asked.hash ? status.override : undefined;
  if (undone !== undefined) {
    override =
      undone.hash === asked.hash ? undefined : { hash: undone.hash, insteadOf: asked.hash };
  }
  const hash = override?.hash ?? asked.hash;
  const history = { revisions, revision: status.revision, override, observedUndo: undo };
  if (hash === status.revision) return history;

  const known = revisions.find((each) => each.hash === hash);
  const cause =
    known === undefined ? causeOf(targetOf(history), asked) : `back to revision ${known.number}`;
  return promote(history, {
    ...(known ?? asked),
    cause,
    outcome: undefined,
    isReturn: undone !== undefined || undefined,
  });
}

function causeOf(previous: Revision | undefined, asked: Omit<Revision, "number">): string {
  if (previous === undefined) return "created";
  if (!sameJson(previous.template, asked.template)) return "template changed";
  const changed = Object.keys({ ...previous.frozenConfig, ...asked.frozenConfig }).filter(
    (key) => previous.frozenConfig?.[key] !== asked.frozenConfig?.[key],
  );
  return changed.length > 0 ? `${changed.join(", ")} changed` : "restarted";
}

/** Makes a revision the newest, and the target. The last one that worked is never dropped. */
function promote(history: RevisionHistory, revision: Omit<Revision, "number">): RevisionHistory {
  const others = history.revisions.filter(({ hash }) => hash !== revision.hash);
  const newest = { ...revision, number: (history.revisions.at(-1)?.number ?? 0) + 1 };
  const lastGood = others.findLast(({ outcome }) => outcome === "Succeeded");
  const room = Math.min(KEPT_REVISIONS - 1, Math.floor(KEPT_BYTES / JSON.stringify(newest).length));
  const kept = others.filter((each, i) => each === lastGood || i >= others.length - room);
  return { ...history, revision: revision.hash, revisions: [...kept, newest] };
}

export function amendTarget(history: RevisionHistory, change: Partial<Revision>): RevisionHistory {
  return {
    ...history,
    revisions: history.revisions.map((each) =>
      each.hash === history.revision ? { ...each, ...change } : each,
    ),
  };
}

/** Returns to the last revision that worked, or undefined if there is none. */
export function rollBack(history: RevisionHistory, failure: string): RevisionHistory | undefined {
  const good = history.revisions.findLast(
    ({ hash, outcome }) => outcome === "Succeeded" && hash !== history.revision,
  );
  if (good === undefined) return undefined;
  const override = {
    hash: good.hash,
    insteadOf: history.override?.insteadOf ?? history.revision ?? "",
    failure,
  };
  return {
    ...promote(amendTarget(history, { outcome: "Failed" }), {
      ...good,
      cause: `rolled back to revision ${good.number}`,
    }),
    override,
  };
}
