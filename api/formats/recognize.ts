// Turns the bytes of a file into manifests. This tells which format a document is in, and hands it
// to that format's converter.

import { dirname } from "node:path";
import { BUILT_INS } from "../objects/built-ins.ts";
import { groupOf, OUR_API } from "../objects/definition.ts";
import { didYouMean } from "../schema/field-error.ts";
import { getPath, isList, isObject, textAt } from "../../system/json.ts";
import { fromCompose, isCompose } from "./compose/compose.ts";
import {
  distinctWarnings,
  type InvalidInput,
  invalidAt,
  mapAll,
  type Warning,
} from "./diagnostic.ts";
import { HOOK, isIdleHook } from "./helm.ts";
import { dataKeysIn } from "./kubernetes/data-keys.ts";
import { CONVERTED_KINDS, fromKubernetes } from "./kubernetes/kubernetes.ts";
import { passThrough } from "./kubernetes/served.ts";
import type { Converted, Identity, Manifest } from "./manifest.ts";
import { fromGopher, fromTaskList } from "./short-formats.ts";
import type { Source } from "./source.ts";
import { FieldLocation } from "./field-location.ts";
import type { ConvertContext } from "./context.ts";

/**
 * Turns documents into manifests, telling each one's format from its content. Those that are
 * Compose files make one project, with the later ones overriding the earlier.
 */
export function recognize(sources: readonly Source[], context: ConvertContext): Converted {
  const warnings: Warning[] = [];
  const documents = sources.flatMap(unlisted);
  const objects = documents.filter(isApiObject);
  const compose = documents.filter((source) => !isApiObject(source) && isCompose(source));
  const dataKeys = dataKeysIn(objects);
  const manifests = mapAll(documents, (source) => {
    if (source === compose[0]) return fromCompose(compose, context, warnings);
    if (!isApiObject(source)) return isCompose(source) ? [] : [fromShortFormat(source)];
    const location = new FieldLocation(source, warnings);
    const identity = identityOf(source, location);
    if (identity.apiVersion.startsWith("kustomize.config.k8s.io/")) {
      throw kustomizeRefusal(source.file);
    }
    if (isIdleHook(source.read())) {
      location
        .at("metadata", "annotations", HOOK)
        .warn(`this ${identity.kind} is left out: only install and upgrade hooks run`);
      return [];
    }
    const converted = fromKubernetes(identity, source, location, dataKeys);
    if (converted !== undefined) return converted;
    refuseMisspelt(identity, location);
    return [passThrough(identity, source, location)];
  });
  return { manifests: manifests.flat(), warnings: distinctWarnings(warnings) };
}

export function kustomizeRefusal(file: string): InvalidInput {
  return invalidAt(
    { file },
    `this is for Kustomize, which has to render it first: kubectl kustomize ${dirname(file)} | orchctl apply -f -`,
  );
}

function isApiObject(source: Source): boolean {
  const document = source.read();
  return isObject(document) && ("kind" in document || "apiVersion" in document);
}

/** The objects in a `List` or in a bare list of them. Any other document is itself. */
function unlisted(source: Source): Source[] {
  const document = source.read();
  if (isList(document) && getPath(document, [0, "kind"]) !== undefined) {
    return document.flatMap((_, i) => unlisted(source.at([i])));
  }
  const items = getPath(document, ["items"]);
  return textAt(document, "kind")?.endsWith("List") && isList(items)
    ? items.flatMap((_, i) => unlisted(source.at(["items", i])))
    : [source];
}

function fromShortFormat(source: Source): Manifest {
  const document = source.read();
  const tasks = isList(document) ? document : getPath(document, ["tasks"]);
  if (tasks === undefined) {
    throw invalidAt(
      source.locate([]),
      "this is not a format that orchctl knows: an object has apiVersion and kind, a Compose file has services, and a task list has tasks",
    );
  }
  const gopher =
    !isList(document) &&
    (getPath(tasks, [0, "runner"]) !== undefined ||
      (getPath(document, ["version"]) !== undefined && getPath(tasks, [0, "id"]) === undefined));
  return gopher ? fromGopher(source) : fromTaskList(source);
}

const KNOWN: readonly Identity[] = [...BUILT_INS, ...CONVERTED_KINDS];

function kindsNamed(kind: string): Identity[] {
  return KNOWN.filter((each) => each.kind.toLowerCase() === kind.toLowerCase());
}

function versionsOf(sameNamed: readonly Identity[]): string {
  return sameNamed.map(({ apiVersion }) => apiVersion).join(" or ");
}

function identityOf(source: Source, location: FieldLocation): Identity {
  const kind = textAt(source.read(), "kind");
  const apiVersion = textAt(source.read(), "apiVersion");
  if (kind === undefined) {
    throw location.at("kind").refusal("is required, such as Task or Pipeline");
  }
  if (apiVersion !== undefined) return { apiVersion, kind };
  const sameNamed = kindsNamed(kind);
  const hint = sameNamed[0] && `; for a ${sameNamed[0].kind} it is ${versionsOf(sameNamed)}`;
  throw location.at("apiVersion").refusal(`is required${hint ?? ""}`);
}

/** Outside the groups that we know, anything may be a custom kind. */
function refuseMisspelt({ apiVersion, kind }: Identity, location: FieldLocation): void {
  const group = groupOf(apiVersion);
  const inKnownGroup =
    group === "extensions" || KNOWN.some((each) => groupOf(each.apiVersion) === group);
  const sameNamed = kindsNamed(kind).filter((each) => each.kind === kind);
  if (inKnownGroup && sameNamed.length === 0) {
    const hint = didYouMean(
      kind,
      KNOWN.map((each) => each.kind),
    );
    throw location.at("kind").refusal(`there is no kind "${kind}" in ${apiVersion}${hint}`);
  }
  if (
    (inKnownGroup || didYouMean(apiVersion, [OUR_API]) !== "") &&
    sameNamed.length > 0 &&
    !sameNamed.some((each) => each.apiVersion === apiVersion)
  ) {
    throw location
      .at("apiVersion")
      .refusal(`must be ${versionsOf(sameNamed)} for a ${kind}, not ${apiVersion}`);
  }
}
