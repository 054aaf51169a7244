import { type Cause, describeRefusal, type NodeFilter } from "../../../api/objects/reasons.ts";
import { runtimeOf } from "../../../api/objects/task/accessors.ts";
import { untolerated } from "../../../api/objects/task/node-filters.ts";
import { byText } from "../../../system/json.ts";
import type { Candidate, SchedulerCache } from "./cache.ts";
import { type Filter, FILTERS, type Requirements } from "./filters.ts";

/** Higher is better. Each term outweighs all those after it, down to load against image. */
function score(
  { spec, amounts, family, image, preferredNode }: Requirements,
  { node, account, capacity, images, isolated }: Candidate,
): number {
  const share = (used: number, total: number): number => (total > 0 ? used / total : 0);
  const load =
    (share(account.cpu + amounts.cpu, capacity.cpu) +
      share(account.memory + amounts.memory, capacity.memory) +
      share(account.tasks, capacity.tasks)) /
    3;
  const unwelcome =
    isolated ||
    (node.spec?.taints !== undefined && untolerated(spec, node, "PreferNoSchedule") !== undefined);
  const packing = spec.placement === "BinPack";
  const siblings = family === undefined || packing ? 0 : account.families.of(family);
  const hasImage = image !== undefined && runtimeOf(spec) === "docker" && images.has(image);
  return (
    (unwelcome ? UNWELCOME : 0) +
    SIBLING * siblings +
    (node.metadata.name === preferredNode ? PREFERRED : 0) +
    (packing ? load : -load) +
    (hasImage ? IMAGE_BONUS : 0)
  );
}

/** Having the image is worth about as much as running three fewer tasks. */
const IMAGE_BONUS = 0.004;
const PREFERRED = 1;
const SIBLING = -2;
const UNWELCOME = -1e6;
/** Spreading settles for the best of this many nodes, if that has no sibling and is not unwelcome. */
const ENOUGH_NODES = 100;

export type Placement = { node: string } | Cause;

/** The best node for a task, or why there is none. */
export function place(requirements: Requirements, cache: SchedulerCache): Placement {
  const { candidates } = cache;
  const pinned =
    requirements.spec.nodeName === undefined
      ? undefined
      : candidates.get(requirements.spec.nodeName);
  if (requirements.spec.nodeName !== undefined && pinned === undefined) {
    return withoutNodes("NodeName", `there is no node named ${requirements.spec.nodeName}`);
  }
  const considered = (): Iterable<Candidate> => (pinned === undefined ? cache.inTurn() : [pinned]);

  let best: { node: string; score: number } | undefined;
  let left = requirements.spec.placement === "BinPack" ? Infinity : ENOUGH_NODES;
  for (const candidate of withFirst(
    candidates.get(requirements.spec.nodeName ?? requirements.preferredNode ?? ""),
    considered(),
  )) {
    // Scoring is the cheaper test, so only a node that would win is filtered.
    const value = score(requirements, candidate);
    if (
      value > (best?.score ?? -Infinity) &&
      FILTERS.every((filter) => filter.refuse(requirements, candidate) === undefined)
    ) {
      best = { node: candidate.node.metadata.name, score: value };
    }
    if (--left <= 0 && best !== undefined && best.score > SIBLING) break;
  }
  return best ?? explain(requirements, Array.from(considered()));
}

function* withFirst<T>(first: T | undefined, rest: Iterable<T>): Iterable<T> {
  if (first !== undefined) yield first;
  yield* rest;
}

function withoutNodes(filter: NodeFilter, message: string): Cause {
  return {
    reason: "Unschedulable",
    message,
    details: { refusals: [{ filter, nodes: 0, message }] },
  };
}

function explain(requirements: Requirements, candidates: readonly Candidate[]): Cause {
  if (candidates.length === 0) return withoutNodes("NoNodes", "the cluster has no nodes");
  const reasons = new Map<string, { filter: Filter; refused: Candidate[] }>();
  for (const candidate of candidates) {
    for (const filter of FILTERS) {
      const reason = filter.refuse(requirements, candidate);
      if (reason === undefined) continue;
      const entry = reasons.get(reason) ?? { filter, refused: [] };
      reasons.set(reason, entry);
      entry.refused.push(candidate);
      break;
    }
  }
  const refusals = Array.from(reasons)
    .toSorted(
      ([first, a], [second, b]) => b.refused.length - a.refused.length || byText(first, second),
    )
    .slice(0, 8)
    .map(([reason, { filter, refused }]) => ({
      filter: filter.name,
      nodes: refused.length,
      message: reason + (filter.detail?.(requirements, refused) ?? ""),
    }));
  return {
    reason: "Unschedulable",
    message: `no node fits: ${refusals.map(describeRefusal).join("; ")}`,
    details: { refusals },
  };
}
