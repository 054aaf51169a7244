import { messageOf } from "../../system/errors.ts";
import { ruleDefect, ruleProblems } from "../schema/cel.ts";
import { compileJsonPath } from "../schema/json-path.ts";
import { formatPath, type FieldError, withPathPrefix } from "../schema/field-error.ts";
import { DNS_NAME } from "../schema/scalars.ts";
import { structuralProblems, subschemas } from "../schema/structural.ts";
import { formatAge } from "../schema/units.ts";
import type { CrdVersion, CustomResourceDefinition } from "./crd.ts";
import { type Cell, type Column, type Definition, envelopeFields } from "./definition.ts";
import { type ApiObject, metadataSchema } from "./meta.ts";

/** The kinds that a valid CustomResourceDefinition serves, with the storage version first. */
export function definitionsOf({ spec }: CustomResourceDefinition): Definition[] {
  const versions = spec.versions
    .filter(({ served }) => served)
    .toSorted((a, b) => Number(b.storage) - Number(a.storage));
  return versions.map((version) => {
    const given = version.schema.openAPIV3Schema;
    // Its own schema may narrow what names are allowed.
    const narrowing = given.properties?.["metadata"];
    const metadata = { ...metadataSchema, allOf: narrowing?.properties && [narrowing] };
    const schema = { ...given, properties: { ...given.properties, ...envelopeFields, metadata } };
    const hasRules = Array.from(subschemas(given)).some(
      (each) => each.schema["x-kubernetes-validations"],
    );
    const apiVersion = `${spec.group}/${version.name}`;
    const validate = (object: ApiObject, old: ApiObject | undefined): FieldError[] =>
      hasRules ? ruleProblems(schema, object, old) : [];
    return {
      ...spec.names,
      apiVersion,
      singular: spec.names.singular ?? spec.names.kind.toLowerCase(),
      namespaced: spec.scope === "Namespaced",
      schema,
      nameRule: DNS_NAME,
      hasStatus: version.subresources?.status !== undefined,
      scale: version.subresources?.scale,
      custom: true,
      columns: columnsOf(version),
      selectable: version.selectableFields?.map(({ jsonPath }) => jsonPath.slice(1)),
      validate,
      validateStatus: validate,
      warnings: () =>
        version.deprecated
          ? [version.deprecationWarning ?? `${apiVersion} ${spec.names.kind} is deprecated`]
          : [],
    };
  });
}

function columnsOf({ additionalPrinterColumns = [] }: CrdVersion): Column<ApiObject>[] {
  return additionalPrinterColumns.map(({ name, type, jsonPath, priority = 0 }) => {
    const find = compileJsonPath(jsonPath);
    const cell = (object: ApiObject, now: number): Cell => {
      const [value] = find(object);
      if (typeof value === "string") return type === "date" ? formatAge(value, now) : value;
      return typeof value === "number" || typeof value === "boolean"
        ? value
        : JSON.stringify(value);
    };
    return { name, wide: priority > 0, cell };
  });
}

/** What is wrong with the schemas and columns of a CustomResourceDefinition. */
export function crdProblems({ spec }: CustomResourceDefinition): FieldError[] {
  return spec.versions.flatMap((version, i) =>
    withPathPrefix(
      ["spec", "versions", i],
      [
        ...withPathPrefix(
          ["schema", "openAPIV3Schema"],
          structuralProblems(version.schema.openAPIV3Schema),
        ),
        ...(version.additionalPrinterColumns ?? []).flatMap(({ jsonPath }, j) => {
          try {
            compileJsonPath(jsonPath);
            return [];
          } catch (error) {
            return [
              {
                path: ["additionalPrinterColumns", j, "jsonPath"],
                message: `is not a JSONPath: ${messageOf(error)}`,
              },
            ];
          }
        }),
      ],
    ),
  );
}

/** A warning for each validation rule that will not be enforced. */
export function crdWarnings({ spec }: CustomResourceDefinition): string[] {
  return spec.versions.flatMap(({ name, schema: { openAPIV3Schema } }) =>
    Array.from(subschemas(openAPIV3Schema)).flatMap(({ schema, path }) =>
      (schema["x-kubernetes-validations"] ?? []).flatMap((rule) => {
        const defect = ruleDefect(rule);
        const field = formatPath(path.filter((step) => step !== "properties")) || "the root";
        return defect === undefined
          ? []
          : [
              `the rule \`${rule.rule}\` on ${field} in ${name} cannot be compiled and is not enforced: ${defect}`,
            ];
      }),
    ),
  );
}
