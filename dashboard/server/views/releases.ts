import { structuredPatch } from "diff";
import { stringify } from "yaml";
import type { ClusterSnapshot } from "../../../api/diagnosis/snapshot.ts";
import { titleOf } from "../../../api/objects/meta.ts";
import {
  isConfig,
  type Release,
  type ReleasedObject,
  releaseName,
  Releases,
  type ReleaseStep,
} from "../../../api/objects/release.ts";
import { byText } from "../../../system/json.ts";
import type { Action, Change, Charts, DetailView, ListView } from "../../protocol.ts";
import { allowedAction, type Context } from "./context.ts";
import { detailOf } from "./detail.ts";
import { ago, type Columns, lasted, linkTo, tableOf } from "./table.ts";

const MAX_DIFF_LINES = 300;

/** Charts of `subject`, or of the whole namespace, with the Releases that changed something marked. */
export function chartsOf(snapshot: ClusterSnapshot, subject?: string): Charts {
  const marks = snapshot
    .all(Releases)
    .flatMap(({ metadata, status: { startedAt, changed, phase } }) =>
      startedAt && changed?.length
        ? [{ time: Date.parse(startedAt), release: metadata.name, status: phase }]
        : [],
    );
  return { subject, marks };
}

function rollbackTo(context: Context, release: Release): Action[] {
  return release.status.phase === "Superseded" ? allowedAction(context, "rollback", release) : [];
}

export function releasesView(context: Context): ListView {
  const { snapshot, route } = context;
  const newestFirst = snapshot
    .all(Releases)
    .toSorted(
      (a, b) =>
        byText(b.metadata.creationTimestamp, a.metadata.creationTimestamp) ||
        b.spec.number - a.spec.number,
    );
  const columns: Columns<Release> = {
    Name: linkTo,
    Status: ({ status }) => ({ status: status.phase }),
    Started: ({ status }) => ago(status.startedAt, snapshot.now),
    Time: ({ status }) => lasted(status, snapshot.now),
    By: ({ spec }) => spec.maker?.name,
    Detail: ({ status }) => status.message,
  };
  return {
    type: "list",
    title: "Releases",
    tables: [tableOf("Releases", newestFirst, columns, route)],
  };
}

export function releaseView(context: Context, release: Release): DetailView {
  const { snapshot } = context;
  const { spec, status } = release;
  const numbered = (number: number | undefined): Release | undefined =>
    number === undefined ? undefined : snapshot.find(Releases, releaseName(spec.project, number));
  const [previous, returnsTo] = [numbered(status.previous), numbered(spec.rollbackOf)];
  const steps: Columns<ReleaseStep> = {
    Step: ({ name }) => name,
    Status: ({ state }) => ({ status: state }),
    Time: (step) => lasted(step, snapshot.now),
  };
  return {
    type: "detail",
    ...detailOf(context, release, {
      status: status.phase,
      facts: {
        By: spec.maker?.name,
        Started: ago(status.startedAt, snapshot.now),
        Time: lasted(status, snapshot.now),
        Follows: previous && linkTo(previous),
        "Returns to": returnsTo && linkTo(returnsTo),
        Run: spec.origin && linkTo({ kind: "Run", metadata: { name: spec.origin.run } }),
        Commit: spec.origin?.commit && { code: spec.origin.commit.slice(0, 12) },
      },
      actions: rollbackTo(context, release),
      tables: [
        tableOf(
          "Steps",
          (status.steps ?? []).filter(({ state }) => state !== "Unchanged"),
          steps,
        ),
      ],
    }),
    // With its predecessor no longer kept, everything would seem new.
    changes:
      status.previous !== undefined && previous === undefined
        ? undefined
        : changesOf(release, previous),
    logsOf: titleOf(release),
  };
}

/** A view is made again every second, and a Release that has not changed is the same object. */
const knownChanges = new WeakMap<Release, Change[]>();

function changesOf(release: Release, previous: Release | undefined): Change[] {
  const changes = knownChanges.get(release) ?? compare(release, previous);
  knownChanges.set(release, changes);
  return changes;
}

function compare(release: Release, previous: Release | undefined): Change[] {
  const byTitle = (each: Release | undefined): Map<string, ReleasedObject> =>
    new Map(each?.spec.objects.map((object) => [titleOf(object), object]));
  const [before, after] = [byTitle(previous), byTitle(release)];
  return Array.from(new Set([...after.keys(), ...before.keys()])).flatMap((title) => {
    const [from = "", to = ""] = [before, after].map((objects) =>
      objects.has(title)
        ? stringify(objects.get(title), { sortMapEntries: true, lineWidth: 0 })
        : "",
    );
    const hunks = structuredPatch("", "", from, to, "", "", {
      context: 2,
      maxEditLength: 2000,
    })?.hunks;
    const lines = hunks?.flatMap((hunk, i) => (i === 0 ? hunk.lines : [" …", ...hunk.lines])) ?? [
      " It has changed throughout.",
    ];
    if (
      isConfig(after.get(title) ?? {}) &&
      from !== "" &&
      release.status.changed?.includes(title)
    ) {
      lines.push(" Its data has changed, and is not shown here.");
    }
    const shown = lines.length > MAX_DIFF_LINES ? [...lines.slice(0, MAX_DIFF_LINES), " …"] : lines;
    return lines.length === 0 ? [] : [{ title, lines: shown }];
  });
}
