import type { Command } from "commander";
import { stringify } from "yaml";
import { checkManifests, type ValidatedManifest } from "../../api/apply/check.ts";
import { formatDiagnostic, InvalidInput } from "../../api/formats/diagnostic.ts";
import { makerOf } from "../../api/formats/kubernetes/exported.ts";
import { recognize } from "../../api/formats/recognize.ts";
import { parseYaml } from "../../api/formats/yaml.ts";
import type { Kind } from "../../api/objects/definition.ts";
import { Annotation, DEFAULT_NAMESPACE } from "../../api/objects/well-known.ts";
import { mergePatch } from "../../api/wire/merge-patch.ts";
import { getPath, type JsonObject, textAt } from "../../system/json.ts";
import { failure } from "../exit.ts";
import { KubernetesCluster } from "../import/cluster.ts";
import { toYaml } from "../output/objects.ts";
import { note, warn } from "../output/terminal.ts";

interface Flags {
  fromKubeconfig: string;
  context?: string;
  namespace?: string;
  includeSecrets?: boolean;
}

const KINDS: Kind[] = Object.entries({
  v1: "ConfigMap Secret PersistentVolumeClaim Service ReplicationController Pod",
  "apps/v1": "Deployment StatefulSet DaemonSet ReplicaSet",
  "batch/v1": "CronJob Job",
  "networking.k8s.io/v1": "Ingress NetworkPolicy",
}).flatMap(([apiVersion, names]) =>
  names.split(" ").map((kind) => {
    const plural = `${kind.toLowerCase().replace(/s$/, "se").replace(/y$/, "ie")}s`;
    return { apiVersion, kind, plural, namespaced: true };
  }),
);

/** Nothing that is read refers to a file. */
const NO_FILES = {
  cwd: "/",
  home: "/",
  machine: "",
  environment: {},
  readFile: (): undefined => undefined,
};

export function define(command: Command): void {
  command
    .requiredOption(
      "--from-kubeconfig <file>",
      "the Kubernetes cluster to read; nothing in it is changed",
    )
    .option("--context <name>", "that file's context; by default its current one")
    .option("-n, --namespace <name>", "by default the context's")
    .option("--include-secrets", "print Secrets too, with their values")
    .action(importObjects);
}

async function importObjects(flags: Flags): Promise<void> {
  const cluster = new KubernetesCluster(flags.fromKubeconfig, flags.context);
  const namespace = flags.namespace ?? cluster.namespace ?? DEFAULT_NAMESPACE;
  const lists: (JsonObject[] | undefined)[] = [];
  for (const kind of KINDS) lists.push(await cluster.list(kind, namespace));
  if (lists.every((list) => list === undefined)) {
    throw failure(`nothing in namespace ${namespace} can be read`);
  }

  const found = lists.flatMap((list) => list ?? []).filter(isWrittenByUser);
  const withheld = new Set(
    flags.includeSecrets ? [] : found.filter(({ kind }) => kind === "Secret"),
  );
  for (const secret of withheld) {
    const keys = Object.keys(getPath(secret, ["data"]) ?? {}).join(", ");
    warn(
      `${nameOf(secret)}, with the keys ${keys}, is left out. Make it with \`orchctl create secret\`, or pass --include-secrets.`,
    );
  }
  const { manifests, refused } = await convert(found.filter((object) => !withheld.has(object)));
  const own =
    namespace === DEFAULT_NAMESPACE || manifests.length === 0
      ? []
      : [{ apiVersion: "v1", kind: "Namespace", metadata: { name: namespace } }];
  process.stdout.write(
    [...own, ...manifests.map(({ object }) => object)].map(toYaml).join("---\n"),
  );
  if (found.length === 0) note(`Namespace ${namespace} has nothing to import.`);
  const unread = KINDS.filter(
    ({ kind }, i) => lists[i] === undefined && (kind !== "Secret" || flags.includeSecrets),
  );
  const missing = [...unread.map(({ plural }) => plural), ...refused];
  if (missing.length > 0) throw failure(`what is printed lacks ${missing.join(", ")}`);
}

function nameOf(object: JsonObject): string {
  return `${textAt(object, "kind")?.toLowerCase()}/${textAt(object, "metadata", "name")}`;
}

/** Not what Kubernetes or Helm keeps for itself, nor a workload that another makes. */
function isWrittenByUser(object: JsonObject): boolean {
  const isMade =
    /^(Pod|ReplicaSet|Job)$/.test(textAt(object, "kind") ?? "") && makerOf(object) !== undefined;
  return (
    !isMade &&
    !["configmap/kube-root-ca.crt", "service/kubernetes"].includes(nameOf(object)) &&
    !/^(helm\.sh\/|kubernetes\.io\/service-account-token)/.test(textAt(object, "type") ?? "")
  );
}

/** An object that is refused costs only itself. Warnings name objects where they would name files. */
async function convert(
  objects: readonly JsonObject[],
): Promise<{ manifests: ValidatedManifest[]; refused: string[] }> {
  const bookkeeping = {
    metadata: {
      managedFields: null,
      ownerReferences: null,
      annotations: { [Annotation.lastApplied]: null },
    },
  };
  let sources = objects.flatMap((object) =>
    parseYaml(nameOf(object), stringify(mergePatch(object, bookkeeping), { version: "1.1" })),
  );
  const refused = new Set<string>();
  for (;;) {
    try {
      const converted = recognize(sources, NO_FILES);
      const manifests = await checkManifests(converted.manifests, {});
      for (const warning of converted.warnings) {
        warn(formatDiagnostic({ ...warning, line: undefined }));
      }
      return { manifests, refused: Array.from(refused) };
    } catch (error) {
      if (!(error instanceof InvalidInput)) throw error;
      for (const problem of error.diagnostics) {
        warn(formatDiagnostic({ ...problem, line: undefined }));
        refused.add(problem.file);
      }
      const left = sources.filter(({ file }) => !refused.has(file));
      if (left.length === sources.length) throw error;
      sources = left;
    }
  }
}
