// Answers `why` from a snapshot of objects, with no I/O. Each kind's examiner gives a finding, and
// findings lead to related objects until the root cause.

import { sameJson } from "../../system/json.ts";
import type { ApiObject } from "../objects/meta.ts";
import { Multimap } from "../../system/multimap.ts";
import { originOf } from "./causes/release.ts";
import { examine } from "./examiners.ts";
import { type Explanation, type Link, STATES } from "./explanation.ts";
import { counted, type Finding } from "./finding.ts";
import type { ClusterSnapshot } from "./snapshot.ts";

const MAX_OTHERS = 3;

interface Visit {
  object: ApiObject;
  finding: Finding;
  /** The object that named this one as related, and in what words. */
  from?: { visit: Visit; message: string | undefined };
}

/** Every related object, nearest first. A chain may be thousands long, so no recursion. */
function explore(start: Visit, snapshot: ClusterSnapshot): Visit[] {
  const visits = new Map([[start.object.metadata.uid, start]]);
  for (const visit of visits.values()) {
    for (const { to, message } of visit.finding.related ?? []) {
      if (!visits.has(to.metadata.uid)) {
        visits.set(to.metadata.uid, {
          object: to,
          finding: examine(to, snapshot),
          from: { visit, message },
        });
      }
    }
  }
  return Array.from(visits.values());
}

function rankOf({ finding }: Visit): number {
  return STATES.indexOf(finding.state);
}

/** The worst findings that lead to none as bad, nearest first. */
function rootsAmong(visits: readonly Visit[]): Visit[] {
  const worst = visits.reduce<number>((rank, visit) => Math.min(rank, rankOf(visit)), Infinity);
  const suspects = visits.filter((visit) => rankOf(visit) === worst);
  const ledFrom = new Multimap<string, string>();
  for (const { object, finding } of visits) {
    for (const { to } of finding.related ?? []) ledFrom.add(to.metadata.uid, object.metadata.uid);
  }
  const upstream = new Set(suspects.flatMap(({ object }) => [...ledFrom.get(object.metadata.uid)]));
  for (const uid of upstream) for (const other of ledFrom.get(uid)) upstream.add(other);
  const roots = suspects.filter(({ object }) => !upstream.has(object.metadata.uid));
  // In a cycle, each leads to another.
  return roots.length > 0 ? roots : suspects.slice(0, 1);
}

function linkOf({ object, finding }: Visit, message: string = finding.message): Link {
  return { kind: object.kind, name: object.metadata.name, reason: finding.reason, message };
}

function chainTo(root: Visit): Link[] {
  const chain = [linkOf(root)];
  for (let { from } = root; from !== undefined; { from } = from.visit) {
    chain.push(linkOf(from.visit, from.message));
  }
  return chain.toReversed();
}

/** Follows owners, dependencies and placement from `subject` down to the root cause. */
export function diagnose(subject: ApiObject, snapshot: ClusterSnapshot): Explanation {
  const start = { object: subject, finding: examine(subject, snapshot) };
  const roots = rootsAmong(explore(start, snapshot));
  const [root = start] = roots[0]?.finding.state === "Healthy" ? [] : roots;
  const { state, reason, message, log, next = [] } = root.finding;
  const origin = originOf(root.object, snapshot) ?? originOf(subject, snapshot);
  const details = [...(root.finding.details ?? []), ...(origin === undefined ? [] : [origin])];
  // The copies of a matrix or a Deployment tend to share one cause.
  const others = roots.filter(
    ({ finding }) => finding.reason !== reason || finding.message !== message,
  );
  const alike = roots.length - others.length - 1;
  const bad = state === "Unhealthy";
  return {
    kind: subject.kind,
    name: subject.metadata.name,
    namespace: subject.metadata.namespace,
    state,
    cause: reason,
    chain: chainTo(root),
    details:
      bad && alike > 0
        ? [
            ...details,
            `The same goes for ${counted(alike, `other ${root.object.kind.toLowerCase()}`)}.`,
          ]
        : details,
    log,
    next: [
      ...next,
      ...(start.finding.next ?? []).filter(
        (advice) => !next.some((each) => sameJson(each, advice)),
      ),
    ],
    others: bad ? others.slice(0, MAX_OTHERS).map((visit) => linkOf(visit)) : [],
  };
}
