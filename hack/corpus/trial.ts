import { readFileSync } from "node:fs";
import { Namespaces } from "../../api/objects/namespace.ts";
import { Label } from "../../api/objects/well-known.ts";
import { ignoreErrors } from "../../api/wire/status.ts";
import type { ManifestObject } from "../../api/formats/manifest.ts";
import { unsafeCast } from "../../system/json.ts";
import type { Result } from "../lab/child.ts";
import type { Cluster } from "../lab/cluster.ts";
import { disagreements } from "./agreement.ts";

export type Format = "compose" | "kubernetes";

export interface Trial {
  file: string;
  format: Format;
  accepted: boolean;
  /** It builds from a Dockerfile that the corpus lacks, and is meant to be refused. */
  builds: boolean;
  /** What it took to be accepted, or why it was not. */
  note: string;
  warnings: number;
  /** Undefined if docker-compose was not asked, or refuses the file. */
  differences?: string[];
}

/** Converts and dry-runs a file, giving it variables and the accepting flag only if it is refused without. */
export async function tryFile(cluster: Cluster, file: string, format: Format): Promise<Trial> {
  let env: Record<string, string> = {};
  const needed: string[] = [];
  const run = (...args: string[]): Promise<Result> =>
    cluster.spawn([...args, "-f", file, ...needed.filter((each) => each.startsWith("--"))], { env })
      .done;

  let result = await run("convert", "-o", "json");
  if (result.code !== 0 && format === "compose" && !result.stderr.includes("--accept-loss")) {
    env = variablesFor(readFileSync(file, "utf8"));
    needed.push("variables");
    result = await run("convert", "-o", "json");
  }
  if (result.stderr.includes("--accept-loss")) {
    needed.push("--accept-loss");
    result = await run("convert", "-o", "json");
  }
  const objects =
    result.code === 0
      ? unsafeCast<{ items: ManifestObject[] }>(JSON.parse(result.stdout)).items
      : [];
  await makeNamespaces(cluster, objects);
  const { code, stderr } = result.code === 0 ? await run("apply", "--dry-run") : result;

  const accepted = code === 0;
  const cause = /^error: (.*)/m.exec(stderr)?.[1] ?? stderr;
  return {
    file,
    format,
    accepted,
    builds: /\.build: there is no /.test(stderr),
    note: accepted ? needed.join(", ") : cause.replace(`${file}:`, "line ").replace(/\. .*/, ""),
    warnings: stderr.match(/^warning:/gm)?.length ?? 0,
    differences:
      accepted && format === "compose"
        ? await disagreements(cluster.host, file, env, objects)
        : undefined,
  };
}

/** A value for each variable that has no default: a path if its name suggests one, or else a port. */
function variablesFor(text: string): Record<string, string> {
  const names = Array.from(text.matchAll(/(?<!\$)\$\{(\w+)(?:\}|:?\?)/g), ([, name = ""]) => name);
  return Object.fromEntries(
    names.map((name, i) => [name, /PATH|DIR|LOCATION/.test(name) ? `/srv/${i}` : `${8000 + i}`]),
  );
}

/** A manifest may count on a namespace such as kube-system, and on host access in it. */
async function makeNamespaces(
  { client }: Cluster,
  objects: readonly ManifestObject[],
): Promise<void> {
  for (const name of new Set(objects.flatMap(({ metadata }) => metadata.namespace ?? []))) {
    const metadata = { name, labels: { [Label.hostAccess]: "true" } };
    await ignoreErrors(["AlreadyExists"], client.create(Namespaces, { metadata }));
  }
}
