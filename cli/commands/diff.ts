import type { Command } from "commander";
import { createTwoFilesPatch } from "diff";
import { applyAll } from "../../api/apply/apply.ts";
import { inSet, leftOver } from "../../api/apply/prune.ts";
import { isKind } from "../../api/objects/definition.ts";
import { type ApiObject, titleOf } from "../../api/objects/meta.ts";
import { Secrets } from "../../api/objects/secret.ts";
import { Annotation } from "../../api/objects/well-known.ts";
import { canonicalJson, mapValues, omit, getOwn } from "../../system/json.ts";
import { acceptsLoss, type FileFlags, withFiles } from "../apply/file-flags.ts";
import { loadAndValidate } from "../apply/load.ts";
import { badUsage, failure } from "../exit.ts";
import { type ClusterFlags, withNamespace } from "../flags.ts";
import { toYaml } from "../output/objects.ts";
import { sanitize, paint, printRaw, warn } from "../output/terminal.ts";

export function define(command: Command): void {
  withNamespace(withFiles(command))
    .option("--set <name>", "the set that apply would record")
    .option("--prune", "also show what apply --prune would delete")
    .addHelpText(
      "after",
      "\nIt exits with 0 if nothing would change, and with 1 if something would.",
    )
    .action(async (flags: ClusterFlags & FileFlags & { set?: string; prune?: boolean }) => {
      if (flags.prune && flags.set === undefined) throw badUsage("--prune needs --set NAME");
      const {
        session: { client, namespace },
        manifests: given,
      } = await loadAndValidate(flags);
      const manifests = inSet(given, flags.set, namespace);
      const pruned = flags.prune
        ? await leftOver(client, manifests, flags.set ?? "", namespace, warn)
        : [];
      const patches: string[] = [];
      await applyAll(client, manifests, {
        applied: ({ before, after }) => patches.push(...patchOf(before, after)),
        removed: ({ object }) => patches.push(...patchOf(object, undefined)),
        removeFirst: pruned,
        accepts: acceptsLoss(flags),
        dryRun: true,
      });
      for (const line of patches) {
        printRaw(
          paint(
            process.stdout,
            getOwn({ "+": "green", "-": "red", "@": "cyan" } as const, line.charAt(0)) ?? "reset",
            sanitize(line),
          ),
        );
      }
      if (patches.length > 0) throw failure();
    });
}

function patchOf(before: ApiObject | undefined, after: ApiObject | undefined): string[] {
  const [old, next] = [textOf(before, after, "before"), textOf(after, before, "after")];
  const title = titleOf(after ?? before ?? { kind: "", metadata: {} });
  return old === next
    ? []
    : createTwoFilesPatch(`live/${title}`, `file/${title}`, old, next, undefined, undefined, {
        context: 3,
      })
        .trimEnd()
        .split("\n")
        .slice(1);
}

/** What a file can decide of an object. A Secret's values show only whether they differ from `other`'s. */
function textOf(object: ApiObject | undefined, other: ApiObject | undefined, side: string): string {
  if (object === undefined) return "";
  const {
    name,
    namespace,
    labels,
    annotations = {},
    finalizers,
    ownerReferences,
  } = object.metadata;
  const kept = omit(annotations, Annotation.lastApplied, Annotation.clientStarts);
  const metadata = {
    name,
    namespace,
    labels,
    annotations: Object.keys(kept).length > 0 ? kept : undefined,
    finalizers,
    ownerReferences,
  };
  const otherData = other !== undefined && isKind(Secrets, other) ? other.data : undefined;
  const hidden = isKind(Secrets, object)
    ? {
        data: mapValues(object.data ?? {}, (value, key) =>
          getOwn(otherData, key) === value ? "***" : `*** (${side})`,
        ),
      }
    : {};
  return toYaml(
    JSON.parse(canonicalJson({ ...omit<unknown>({ ...object }, "status"), metadata, ...hidden })),
  );
}
