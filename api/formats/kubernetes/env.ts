import { type EnvEntry, envFromList, factOfField } from "../../objects/task/env.ts";
import type { Piece } from "../../objects/task/references.ts";
import { parseQuantity } from "../../schema/units.ts";
import { getOwn } from "../../../system/json.ts";
import { itemsOf, type FieldLocation, type Written } from "../field-location.ts";
import type { PodContainer, PodEnvEntry } from "./container-schema.ts";
import type { DataKeys } from "./data-keys.ts";
import type { PodSpec } from "./pod-schema.ts";

/** What the object around a pod's spec adds to its meaning. */
export interface PodContext {
  dataKeys: DataKeys;
  /** Values for `fieldRef` paths that are not plain facts of the task. */
  fields?: Record<string, Piece[]>;
  /** Variables that every container gets. */
  variables?: Record<string, string>;
}

export function envOf(
  { value: container, location }: Written<PodContainer>,
  pod: PodSpec,
  context: PodContext,
): Record<string, string> {
  const account = pod.serviceAccountName ?? pod.serviceAccount ?? "default";
  const fields = { "spec.serviceAccountName": [account], ...context.fields };
  const entries = itemsOf(container.env, location.at("env")).flatMap((entry) =>
    entryOf(entry, container, pod, fields),
  );
  const given = Object.entries(context.variables ?? {}).map(([name, value]) => ({ name, value }));
  return envFromList([...given, ...entries], {
    field: (path) => getOwn(fields, path),
    variable: (name) => fromEnvFrom(name, container, context.dataKeys, location.at("env")),
  });
}

function entryOf(
  { value: entry, location }: Written<PodEnvEntry>,
  container: PodContainer,
  pod: PodSpec,
  fields: Record<string, Piece[]>,
): EnvEntry[] {
  const { fieldRef, resourceFieldRef } = entry.valueFrom ?? {};
  const path = fieldRef?.fieldPath;
  if (path !== undefined && (getOwn(fields, path) ?? factOfField(path)) === undefined) {
    throw location
      .at("valueFrom", "fieldRef", "fieldPath")
      .refusal(`"${path}" is not a pod's field`);
  }
  if (resourceFieldRef === undefined) return [entry];

  const { containerName = container.name, resource, divisor = "1" } = resourceFieldRef;
  const { limits, requests } =
    [...pod.containers, ...(pod.initContainers ?? [])].find(({ name }) => name === containerName)
      ?.resources ?? {};
  const [bound, name = ""] = resource.split(".");
  const amount =
    bound === "limits"
      ? getOwn(limits, name)
      : (getOwn(requests, name) ?? getOwn(limits, name) ?? "0");
  if (amount === undefined) {
    location.at("valueFrom").warn(`is not honoured: there is no ${resource}, so it is not set`);
    return [];
  }
  const ratio = (parseQuantity(amount) ?? 0) / (parseQuantity(divisor) || 1);
  return [{ name: entry.name, value: String(Math.ceil(Number(ratio.toFixed(6)))) }];
}

/** `$(NAME)` may stand for a key that `envFrom` brings, which only the object itself can tell. */
function fromEnvFrom(
  name: string,
  { envFrom = [] }: PodContainer,
  dataKeys: DataKeys,
  location: FieldLocation,
): Piece[] | undefined {
  for (const { secretRef, configMapRef, prefix = "" } of envFrom.toReversed()) {
    const ref = secretRef ?? configMapRef;
    if (ref === undefined || !name.startsWith(prefix)) continue;
    const source = secretRef === undefined ? "config" : "secrets";
    const key = name.slice(prefix.length);
    const keys = dataKeys(source, ref.name);
    if (keys?.includes(key)) {
      return [{ source, name: ref.name, key, optional: ref.optional ?? false }];
    }
    if (keys === undefined) {
      location.warn(
        `$(${name}) stays as typed: ${ref.name} is not in these files, so use valueFrom if it has that key`,
      );
      return undefined;
    }
  }
  return undefined;
}
