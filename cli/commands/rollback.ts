import type { Command } from "commander";
import { releasesOf } from "../../api/apply/make-release.ts";
import { manifestsToReturnTo } from "../../api/apply/rollback.ts";
import { PROJECT_NAME, type Release } from "../../api/objects/release.ts";
import { acceptsLoss, type FileFlags, withAcceptLoss } from "../apply/file-flags.ts";
import { badUsage, failure } from "../exit.ts";
import { wholeNumber } from "../flags.ts";
import { Loss } from "../losses/names.ts";
import { release, type ReleaseFlags, withReleaseFlags } from "../release.ts";
import { openSession } from "../session.ts";

type Flags = ReleaseFlags & Pick<FileFlags, "acceptLoss" | "acceptLosses"> & { to?: number };

export function define(command: Command): void {
  withAcceptLoss(withReleaseFlags(command), "go on despite what the running tasks would lose")
    .argument("<project>", "the project's name")
    .option(
      "--to <number>",
      "the Release to return to; by default the one that was live before",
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
      ? usualTarget(releases)
      : releases.find(({ spec }) => spec.number === flags.to);
  if (target === undefined) {
    throw failure(
      `project ${name} has no ${flags.to === undefined ? "earlier Release that was live" : `Release ${flags.to}`}; see \`orchctl get releases\``,
    );
  }
  await release(client, { name, namespace, releases }, await manifestsToReturnTo(client, target), {
    ...flags,
    rollbackOf: target.spec.number,
    // What its files lose was accepted when they were deployed. Data has been written since.
    accepts: (loss) => !Object.values<string>(Loss).includes(loss) || acceptsLoss(flags)(loss),
  });
}

/** After a failure that was left standing, what has to be returned to is the live one itself. */
function usualTarget(releases: readonly Release[]): Release | undefined {
  const live = releases.findLast(({ status }) => status.phase === "Live");
  const isLeftStanding = releases.some(
    ({ spec, status }) =>
      spec.number > (live?.spec.number ?? Infinity) &&
      spec.noRollback &&
      status.phase === "Failed" &&
      status.changed !== undefined,
  );
  return isLeftStanding ? live : releases.findLast(({ status }) => status.phase === "Superseded");
}
