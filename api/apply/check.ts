import { getPath, isObject, omit, unsafeCast } from "../../system/json.ts";
import type { Client } from "../client/client.ts";
import { discoverKinds, publishedSchema } from "../client/discovery.ts";
import {
  type Diagnostic,
  diagnosticsFor,
  formatDiagnostic,
  InvalidInput,
} from "../formats/diagnostic.ts";
import type { Manifest, ManifestObject } from "../formats/manifest.ts";
import { BUILT_INS, builtIn } from "../objects/built-ins.ts";
import { checkObject } from "../objects/check.ts";
import { CustomResourceDefinitions } from "../objects/crd.ts";
import { describeCycle, findCycle } from "../objects/cycles.ts";
import { type Definition, isKind, type Kind, resourceOf } from "../objects/definition.ts";
import { keyOf, titleOf } from "../objects/meta.ts";
import { Tasks } from "../objects/task.ts";
import { edgesOf } from "../objects/task/gate.ts";
import { Annotation } from "../objects/well-known.ts";
import { MAX_OBJECT_BYTES } from "../schema/limits.ts";
import { didYouMean, type FieldError, problemIf } from "../schema/field-error.ts";
import type { JsonSchema } from "../schema/schema.ts";

/** A manifest that is right as far as can be told without writing it. */
export interface ValidatedManifest {
  kind: Kind;
  object: ManifestObject & { metadata: { name: string } };
  locate: Manifest["locate"];
  hasNoPolicy?: boolean;
}

export interface CheckOptions {
  /** Asked about kinds that are neither built in nor defined by the same files. Without it they pass unchecked. */
  client?: Client;
  /** For objects that name none. */
  namespace?: string;
  /** Whether it was asked for, so that an object which names another is a mistake. */
  enforceNamespace?: boolean;
}

/** What only a server writes, which a file has if it came from `get -o yaml`. */
const SERVER_METADATA = [
  "uid",
  "resourceVersion",
  "generation",
  "creationTimestamp",
  "deletionTimestamp",
  "deletionGracePeriodSeconds",
  "managedFields",
  "selfLink",
];

/** Checks every manifest, and returns them in the order to write them. Throws InvalidInput with all that is wrong. */
export async function checkManifests(
  manifests: readonly Manifest[],
  place: CheckOptions,
): Promise<ValidatedManifest[]> {
  const rank = ({ apiVersion, kind }: Manifest): number =>
    BUILT_INS.indexOf(builtIn(apiVersion, kind) ?? Tasks) +
    (builtIn(apiVersion, kind) ? 0 : BUILT_INS.length);
  const custom: Definition[] = [];
  const validatedManifests: ValidatedManifest[] = [];
  const wrong: Diagnostic[] = [];
  for (const manifest of manifests.toSorted((a, b) => rank(a) - rank(b))) {
    const definition =
      builtIn(manifest.apiVersion, manifest.kind) ??
      custom.find((each) => isKind(each, { ...manifest }));
    const { validated, problems } =
      definition === undefined
        ? await checkForeign(manifest, place)
        : checkKnown(manifest, definition, place);
    if (
      validated !== undefined &&
      problems.length === 0 &&
      isKind(CustomResourceDefinitions, validated.object)
    ) {
      const { crdProblems, definitionsOf } = await import("../objects/custom.ts");
      problems.push(...crdProblems(validated.object));
      if (problems.length === 0) custom.push(...definitionsOf(validated.object));
    }
    wrong.push(...diagnosticsFor(manifest, problems));
    if (validated !== undefined) validatedManifests.push(validated);
  }
  wrong.push(...repeats(validatedManifests), ...cycles(validatedManifests));
  if (wrong.length > 0) throw new InvalidInput(wrong);
  return validatedManifests;
}

interface CheckResult {
  validated?: ValidatedManifest;
  problems: FieldError[];
}

function checkKnown(manifest: Manifest, definition: Definition, place: CheckOptions): CheckResult {
  const given = tidied(manifest.read(definition.schema), definition, definition.hasStatus);
  if (Buffer.byteLength(JSON.stringify(given)) > MAX_OBJECT_BYTES) {
    return {
      problems: [
        { path: [], message: `this ${definition.kind} is over the limit of 1 MiB for an object` },
      ],
    };
  }
  const { object, problems, unknown } = checkObject(definition, given);
  if (object === undefined || unknown.length > 0) {
    return { problems: unknown.length > 0 ? unknown : problems };
  }
  // A default that the file does not ask for must not undo what someone else has set, such as `replicas`.
  return placed(manifest, definition, withoutDefaults(object, given, definition.schema), place);
}

function withoutDefaults(
  value: unknown,
  given: unknown,
  schema: Definition["schema"] | undefined,
): unknown {
  if (!isObject(value) || schema?.properties === undefined) return value;
  const asked = Object.entries(value).filter(
    ([key]) =>
      getPath(schema.properties, [key, "default"]) === undefined ||
      (getPath(given, [key]) ?? null) !== null,
  );
  return Object.fromEntries(
    asked.map(([key, item]) => [
      key,
      withoutDefaults(
        item,
        getPath(given, [key]),
        unsafeCast<JsonSchema | undefined>(getPath(schema.properties, [key])),
      ),
    ]),
  );
}

async function checkForeign(manifest: Manifest, place: CheckOptions): Promise<CheckResult> {
  const { apiVersion, kind: name } = manifest;
  const { client } = place;
  const known = client === undefined ? undefined : await discoverKinds(client);
  const kind =
    known === undefined
      ? { apiVersion, kind: name, plural: name.toLowerCase(), namespaced: true }
      : known.find((each) => isKind(each, { ...manifest }));
  if (kind === undefined) {
    const hint =
      didYouMean(
        name,
        (known ?? []).map((each) => each.kind).filter((each) => each !== name),
      ) || "; apply its CustomResourceDefinition first";
    return {
      problems: [
        { path: ["kind"], message: `the server has no kind ${name} in ${apiVersion}${hint}` },
      ],
    };
  }
  return placed(
    manifest,
    kind,
    tidied(manifest.read(client && (await publishedSchema(client, kind))), kind, false),
    place,
  );
}

function tidied(given: unknown, kind: Kind, hasStatus: boolean): unknown {
  const metadata = getPath(given, ["metadata"]);
  if (!isObject(given) || !isObject(metadata)) return given;
  const { annotations } = metadata;
  const kept = isObject(annotations) ? omit(annotations, Annotation.lastApplied) : annotations;
  const own = {
    ...omit(metadata, ...SERVER_METADATA, ...(kind.namespaced ? [] : ["namespace"])),
    annotations: isObject(kept) && Object.keys(kept).length === 0 ? undefined : kept,
  };
  return { ...(hasStatus ? omit(given, "status") : given), metadata: own };
}

function placed(
  { locate, hasNoPolicy }: Manifest,
  kind: Kind,
  value: unknown,
  { namespace, enforceNamespace }: CheckOptions,
): CheckResult {
  if (typeof getPath(value, ["metadata", "name"]) !== "string") {
    return { problems: [{ path: ["metadata", "name"], message: "is required" }] };
  }
  const object = unsafeCast<ValidatedManifest["object"]>(value);
  const named = object.metadata.namespace;
  return {
    validated: {
      kind,
      locate,
      hasNoPolicy,
      object: {
        ...object,
        metadata: {
          ...object.metadata,
          namespace: kind.namespaced ? (named ?? namespace) : undefined,
        },
      },
    },
    problems: problemIf(
      enforceNamespace === true && named !== undefined && named !== namespace,
      ["metadata", "namespace"],
      `is ${named}, but -n says ${namespace}`,
    ),
  };
}

export function identityOf({ kind, object }: Pick<ValidatedManifest, "kind" | "object">): string {
  return `${resourceOf(kind)}/${keyOf(object.metadata)}`;
}

function repeats(validatedManifests: readonly ValidatedManifest[]): Diagnostic[] {
  const seen = new Map<string, ValidatedManifest>();
  return validatedManifests.flatMap((validated) => {
    const first = seen.get(identityOf(validated));
    if (first === undefined) seen.set(identityOf(validated), validated);
    const where = first && formatDiagnostic({ ...first.locate([]), message: "" }).slice(0, -2);
    return first === undefined
      ? []
      : [
          {
            ...validated.locate(["metadata", "name"]),
            message: `${titleOf(validated.object)} is given twice, first at ${where}`,
          },
        ];
  });
}

function cycles(validatedManifests: readonly ValidatedManifest[]): Diagnostic[] {
  const tasks = new Map(
    validatedManifests.flatMap(({ object, locate }) =>
      isKind(Tasks, object) ? [[keyOf(object.metadata), { object, locate }] as const] : [],
    ),
  );
  const cycle = findCycle(tasks.keys(), (key) => {
    const task = tasks.get(key)?.object;
    return task === undefined
      ? []
      : edgesOf(task).flatMap(({ dependency, keys }) =>
          dependency.kind === "Deployment" ? [] : keys,
        );
  });
  const first = tasks.get(cycle?.[0] ?? "");
  if (cycle === undefined || first === undefined) return [];
  return diagnosticsFor(first, [
    {
      path: ["spec", "dependsOn"],
      message: describeCycle(cycle.map((key) => tasks.get(key)?.object.metadata.name ?? key)),
    },
  ]);
}
