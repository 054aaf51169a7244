import type { Command } from "commander";
import { hasObjects, releasesOf } from "../../api/apply/make-release.ts";
import { manifestsToReturnTo } from "../../api/apply/rollback.ts";
import type { Client } from "../../api/client/client.ts";
import { titleOf } from "../../api/objects/meta.ts";
import { isOver, liveAmong, PROJECT_NAME, type Release } from "../../api/objects/release.ts";
import { acceptsLoss, type FileFlags, withAcceptLoss } from "../apply/file-flags.ts";
import { badUsage, failure } from "../exit.ts";
import { wholeNumber } from "../flags.ts";
import { release, type ReleaseFlags, withReleaseFlags } from "../release.ts";
import { openSession } from "../session.ts";

type Flags = ReleaseFlags & Pick<FileFlags, "acceptLoss" | "acceptLosses"> & { to?: number };

export function define(command: Command): void {
  withAcceptLoss(withReleaseFlags(command), "go on despite what the running tasks would lose")
    .argument("<project>", "the project's name")
    .option(
      "--to <number>",
      "the Release to return to; by default the last one that was live and differs",
      wholeNumber,
    )
    .action(rollback);
}

async function rollback(name: string, flags: Flags): Promise<void> {
  if (!PROJECT_NAME.allows(name)) throw badUsage(`a project's name must be ${PROJECT_NAME.wants}`);
  const { client, namespace } = await openSession(flags);
  const releases = await releasesOf(client, namespace, name);
  if (releases.length === 0) {
    throw failure(
      `there is no project ${name} in namespace ${namespace}; see \`orchctl get releases\``,
    );
  }
  const target =
    flags.to === undefined
      ? await usualTarget(client, releases)
      : releases.find(({ spec }) => spec.number === flags.to);
  if (target === undefined) {
    throw failure(
      `project ${name} has no ${flags.to === undefined ? "earlier Release that was live, and differs" : `Release ${flags.to}`}; see \`orchctl get releases\``,
    );
  }
  await release(client, { name, namespace, releases }, await manifestsToReturnTo(client, target), {
    ...flags,
    rollbackOf: target.spec.number,
    accepts: acceptsLoss(flags),
  });
}

async function usualTarget(
  client: Client,
  releases: readonly Release[],
): Promise<Release | undefined> {
  // Either that one or the live one may be what has to be undone.
  const underWay = releases.find((each) => !isOver(each));
  if (underWay !== undefined) {
    throw failure(
      `${titleOf(underWay)} is under way. To undo it, run \`orchctl stop ${titleOf(underWay)}\`. To return to an earlier Release after it, give --to.`,
    );
  }
  const live = liveAmong(releases);
  const isLeftStanding = releases.some(
    ({ spec, status }) =>
      spec.number > (live?.spec.number ?? Infinity) &&
      spec.noRollback &&
      status.phase === "Failed" &&
      status.changed !== undefined,
  );
  // After a failure that was left standing, what has to be returned to is the live one itself.
  if (isLeftStanding) return live;
  // Two deploys of one version that overlap both go live.
  for (const earlier of releases
    .filter(({ status }) => status.phase === "Superseded")
    .toReversed()) {
    const manifests = await manifestsToReturnTo(client, earlier);
    if (live === undefined || !(await hasObjects(client, live, manifests))) return earlier;
  }
  return undefined;
}
