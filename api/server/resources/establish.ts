import { BUILT_INS } from "../../objects/built-ins.ts";
import { type CustomResourceDefinition, CustomResourceDefinitions } from "../../objects/crd.ts";
import { groupOf } from "../../objects/definition.ts";
import type { Condition } from "../../objects/meta.ts";
import { problemIf } from "../../schema/field-error.ts";
import type { Core } from "../core.ts";
import { refuseIf } from "./prepare.ts";
import type { Admission } from "./write.ts";

/** Checks a CustomResourceDefinition and marks it established, since it is served once stored. */
export async function establish(
  { cache }: Core,
  { object, writer }: Admission<CustomResourceDefinition>,
): Promise<CustomResourceDefinition> {
  const { crdProblems, crdWarnings } = await import("../../objects/custom.ts");
  const { group, names, versions } = object.spec;
  const conflicting = cache
    .list(CustomResourceDefinitions)
    .find(
      ({ metadata, spec }) =>
        metadata.name !== object.metadata.name &&
        spec.group === group &&
        spec.names.kind === names.kind,
    );
  refuseIf(CustomResourceDefinitions, object, [
    ...problemIf(
      group === "authorization.k8s.io" ||
        BUILT_INS.some(({ apiVersion }) => groupOf(apiVersion) === group),
      ["spec", "group"],
      "belongs to built-in kinds",
    ),
    ...problemIf(
      conflicting !== undefined,
      ["spec", "names", "kind"],
      `is taken by ${conflicting?.metadata.name}`,
    ),
    ...crdProblems(object),
  ]);
  for (const warning of crdWarnings(object)) writer.warn?.(warning);

  const holds = (type: string, reason: string): Condition => ({
    type,
    status: "True",
    reason,
    lastTransitionTime: object.metadata.creationTimestamp,
  });
  const conditions = [
    holds("NamesAccepted", "NoConflicts"),
    holds("Established", "InitialNamesAccepted"),
  ];
  return {
    ...object,
    status: {
      acceptedNames: names,
      storedVersions: versions.filter(({ storage }) => storage).map(({ name }) => name),
      conditions,
    },
  };
}
