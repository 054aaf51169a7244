import { cpSync, lstatSync, mkdirSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { join, resolve } from "node:path";
import { type Job, SourceArtifact } from "../../api/objects/task/job.ts";
import { listingOf } from "../../system/listing.ts";
import { isWithin } from "../../system/trees.ts";
import { failure } from "../exit.ts";
import { print, warn } from "../output/terminal.ts";
import type { JobContext } from "./context.ts";
import { Git, GitFailed } from "./git.ts";

type Checkout = NonNullable<Job["checkout"]>;

interface Found {
  commit: string;
  /** In full, such as refs/heads/main. */
  ref: string;
}

export async function checkOut(context: JobContext, wanted: Checkout): Promise<void> {
  const home = join(context.folder, "git");
  const files = resolve(SourceArtifact.files);
  mkdirSync(files);
  try {
    const git = new Git(wanted.git, context.secrets, home);
    const { commit, ref } = await (context.standIn === undefined
      ? fromRepository(git, wanted, files)
      : fromFolder(git, context.standIn, files));
    context.output("commit", commit);
    context.output("ref", ref);
  } finally {
    rmSync(home, { recursive: true, force: true });
  }
  if (context.artifacts.includes(SourceArtifact.listing)) {
    writeFileSync(SourceArtifact.listing, JSON.stringify(await listingOf(files)));
  }
}

async function fromRepository(git: Git, wanted: Checkout, files: string): Promise<Found> {
  const { git: url, commit: named, resolveOnly } = wanted;
  const isExact = named !== undefined && (wanted.ref ?? "refs/").startsWith("refs/");
  const { ref, commit: tip } = isExact
    ? { ref: wanted.ref ?? "", commit: named }
    : await resolveRef(git, wanted, files);
  const wantedCommit = named ?? tip;
  if (resolveOnly) return { ref, commit: wantedCommit };

  const format = wantedCommit.length > 40 ? ["--object-format=sha256"] : [];
  await git.run(files, "init", "--quiet", "--template=", ...format);
  const fetch = ["fetch", "--quiet", "--no-tags", "--no-recurse-submodules"];
  await git.run(files, ...fetch, "--depth=1", "--", url, wantedCommit).catch((error: unknown) => {
    if (!(error instanceof GitFailed)) throw error;
    // Some servers give out neither a single commit nor a shallow history.
    return git.run(files, ...fetch, "--", url, ref || "HEAD");
  });
  await git.run(files, "checkout", "--quiet", "--detach", `${wantedCommit}^{commit}`, "--");
  rmSync(join(files, ".git/FETCH_HEAD"), { force: true });
  await git.run(files, "remote", "add", "--", "origin", url);
  // For tools that take their version from `git describe`.
  if (ref.startsWith("refs/tags/")) await git.run(files, "update-ref", ref, "HEAD");
  // git-lfs is not run: it would follow the repository's own settings, with the node's rights.
  const [large] = (await git.run(files, "ls-files", "--", ":(attr:filter=lfs)")).split("\n");
  if (large) warn(`files in Git LFS, such as ${large}, are checked out as pointers`);
  const [commit = "", ...subject] = (await git.run(files, "log", "-1", "--format=%H %s"))
    .trim()
    .split(" ");
  print(`Checked out ${commit.slice(0, 12)}${ref && ` of ${ref}`}: ${subject.join(" ")}`);
  return { commit, ref };
}

async function resolveRef(
  git: Git,
  { git: url, ref = "HEAD" }: Checkout,
  cwd: string,
): Promise<Found> {
  const listed = await git.run(cwd, "ls-remote", "--symref", "--", url, ref, `${ref}^{}`);
  const lines = listed.split("\n").map((line) => line.split("\t"));
  const valuesOf = (name: string): string[] =>
    lines.flatMap(([value = "", of]) => (of === name ? [value] : []));
  for (const name of [ref, `refs/heads/${ref}`, `refs/tags/${ref}`]) {
    // An annotated tag is listed twice, the second time as its commit.
    const values = [...valuesOf(name), ...valuesOf(`${name}^{}`)];
    const commit = values.findLast((value) => !value.startsWith("ref: "));
    const target = values.find((value) => value.startsWith("ref: "))?.slice("ref: ".length);
    if (commit !== undefined) return { commit, ref: target ?? name };
  }
  if (/^[0-9a-f]{40}$/.test(ref)) return { commit: ref, ref: "" };
  throw failure(`${url} has no branch or tag ${ref}`);
}

/** Copies the folder as it is, but for what git ignores. */
async function fromFolder(git: Git, folder: string, files: string): Promise<Found> {
  const ask = (...args: string[]): Promise<string | undefined> =>
    git.run(folder, ...args).catch(() => undefined);
  const [tracked, commit = "", ref = ""] = await Promise.all([
    ask("ls-files", "-z", "--cached", "--others", "--exclude-standard"),
    ask("rev-parse", "--verify", "HEAD"),
    ask("symbolic-ref", "HEAD"),
  ]);
  // The cluster's own folder may lie in it.
  const isWanted = (path: string): boolean => {
    const stats = lstatSync(path, { throwIfNoEntry: false });
    return (
      !isWithin(path, files) &&
      Boolean(stats?.isFile() || stats?.isDirectory() || stats?.isSymbolicLink())
    );
  };
  for (const name of new Set(tracked?.split("\0").filter(Boolean) ?? readdirSync(folder))) {
    if (!isWanted(join(folder, name))) continue;
    cpSync(join(folder, name), join(files, name), {
      recursive: true,
      verbatimSymlinks: true,
      filter: isWanted,
    });
  }
  print(`${folder} stands in for the source.`);
  return { commit: commit.trim(), ref: ref.trim() };
}
