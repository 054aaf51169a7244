import { mapValues, sameJson } from "../../system/json.ts";
import { type FieldError, problemIf } from "../schema/field-error.ts";
import { DATA_KEY, keyedBy } from "../schema/scalars.ts";
import { boolean, string } from "../schema/schema.ts";
import { define, type TypeOf } from "./definition.ts";
import { EDITABLE } from "./grants.ts";

export const immutableSchema = boolean("Its data can no longer be changed.");
export const base64Schema = string("", { format: "byte" });

interface Sealable {
  immutable?: boolean;
  data?: object;
  binaryData?: object;
}

export function immutabilityProblems(next: Sealable, old: Sealable | undefined): FieldError[] {
  return (["immutable", "data", "binaryData"] as const).flatMap((field) =>
    problemIf(
      old?.immutable === true && !sameJson(next[field], old[field]),
      [field],
      "cannot be changed, because the object is immutable",
    ),
  );
}

export const ConfigMaps = define(
  {
    apiVersion: "v1",
    kind: "ConfigMap",
    plural: "configmaps",
    namespaced: true,
    description: "Settings for tasks, as variables or files.",
    fields: {
      data: keyedBy("Text values.", DATA_KEY, string("")),
      binaryData: keyedBy("Values in base64.", DATA_KEY, base64Schema),
      immutable: immutableSchema,
    },
  },
  {
    grants: EDITABLE,
    shortNames: ["cm"],
    columns: [
      {
        name: "Data",
        cell: ({ data, binaryData }) => Object.keys({ ...data, ...binaryData }).length,
      },
    ],
    validate: immutabilityProblems,
  },
);

export type ConfigMap = TypeOf<typeof ConfigMaps>;

export function toBase64(value: string): string {
  return Buffer.from(value).toString("base64");
}

/** Every value in base64, as a Secret has them. */
export function encodedDataOf({ data = {}, binaryData }: ConfigMap): Record<string, string> {
  return { ...mapValues(data, toBase64), ...binaryData };
}
