import { getOwn, getPath, type JsonObject, mapValues } from "../../system/json.ts";
import { problemIf } from "../schema/field-error.ts";
import { DATA_KEY, keyedBy } from "../schema/scalars.ts";
import { string } from "../schema/schema.ts";
import { base64Schema, immutabilityProblems, immutableSchema, toBase64 } from "./config-map.ts";
import { define, type TypeOf } from "./definition.ts";
import { onlyFor } from "./grants.ts";

const REQUIRED_KEYS: Record<string, string[]> = {
  "kubernetes.io/tls": ["tls.crt", "tls.key"],
  "kubernetes.io/dockerconfigjson": [".dockerconfigjson"],
};

export const Secrets = define(
  {
    apiVersion: "v1",
    kind: "Secret",
    plural: "secrets",
    namespaced: true,
    description:
      "Confidential values. They are encrypted in the store and masked in tasks' output.",
    fields: {
      type: string("What it holds. Defaults to Opaque.", { default: "Opaque" }),
      data: keyedBy("Values in base64.", DATA_KEY, base64Schema),
      stringData: keyedBy("Values as text. They are stored in `data`.", DATA_KEY, string("")),
      immutable: immutableSchema,
    },
  },
  {
    grants: [onlyFor("edit")],
    selectable: ["type"],
    columns: [
      { name: "Type", cell: ({ type }) => type },
      { name: "Data", cell: ({ data = {} }) => Object.keys(data).length },
    ],
    normalize: ({ stringData, ...secret }) =>
      stringData === undefined
        ? secret
        : { ...secret, data: { ...secret.data, ...mapValues(stringData, toBase64) } },
    validate: (secret, old) => [
      ...immutabilityProblems(secret, old),
      ...(getOwn(REQUIRED_KEYS, secret.type ?? "") ?? []).flatMap((key) =>
        problemIf(
          getOwn(secret.data, key) === undefined,
          ["data", key],
          `is required in a Secret of type ${secret.type}`,
        ),
      ),
    ],
  },
);

export type Secret = TypeOf<typeof Secrets>;

export function secretValue(secret: Secret | undefined, key: string): Buffer | undefined {
  const encoded = getOwn(secret?.data, key);
  return encoded === undefined ? undefined : Buffer.from(encoded, "base64");
}

/** What a Secret or a ConfigMap holds. */
export function dataIn(config: object): JsonObject {
  return Object.fromEntries(
    ["data", "binaryData"].map((field) => [field, getPath(config, [field])]),
  );
}
