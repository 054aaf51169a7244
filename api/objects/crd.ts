import { duplicates, problemIf } from "../schema/field-error.ts";
import { DNS_LABEL, named } from "../schema/scalars.ts";
import {
  anyObject,
  enumOf,
  boolean,
  type Infer,
  integer,
  type JsonSchema,
  array,
  object,
  string,
  strings,
} from "../schema/schema.ts";
import { define, type TypeOf } from "./definition.ts";
import { conditionSchema } from "./meta.ts";

const namesSchema = object(
  "What the kind is called.",
  {
    kind: string("As manifests write it.", { pattern: "^[A-Za-z][A-Za-z0-9]{0,62}$" }),
    listKind: string("Defaults to the kind followed by List."),
    plural: named("As paths write it.", DNS_LABEL),
    singular: named("Defaults to the kind in lower case.", DNS_LABEL),
    shortNames: array("For the command line.", named("", DNS_LABEL)),
    categories: array("Groups such as all, for the command line.", named("", DNS_LABEL)),
  },
  ["kind", "plural"],
);

const versionSchema = object(
  "",
  {
    name: named("Such as v1.", DNS_LABEL),
    served: boolean("Whether it can be used."),
    storage: boolean("Exactly one version has this."),
    deprecated: boolean("Its users get a warning."),
    deprecationWarning: string("That warning."),
    schema: object(
      "Its fields.",
      { openAPIV3Schema: anyObject<JsonSchema>("A structural schema.") },
      ["openAPIV3Schema"],
    ),
    subresources: object("Its subresources.", {
      status: object("Separates writes to the status from all others.", {}),
      scale: object(
        "Lets `scale` work.",
        {
          specReplicasPath: string("Such as .spec.replicas.", { pattern: "^\\.spec\\." }),
          statusReplicasPath: string("Such as .status.replicas.", { pattern: "^\\.status\\." }),
          labelSelectorPath: string("Such as .status.selector."),
        },
        ["specReplicasPath", "statusReplicasPath"],
      ),
    }),
    additionalPrinterColumns: array(
      "Columns for `get`.",
      object(
        "",
        {
          name: string("The heading."),
          type: enumOf("A date is shown as an age.", [
            "string",
            "integer",
            "number",
            "boolean",
            "date",
          ]),
          jsonPath: string("The field."),
          priority: integer("Above 0, it is shown only with -o wide."),
          description: string("For people."),
          format: string("For other tools."),
        },
        ["name", "type", "jsonPath"],
      ),
    ),
    selectableFields: array(
      "Fields that a field selector may name.",
      object("", { jsonPath: string("The field.") }, ["jsonPath"]),
    ),
  },
  ["name", "served", "storage", "schema"],
);

export const CustomResourceDefinitions = define(
  {
    apiVersion: "apiextensions.k8s.io/v1",
    kind: "CustomResourceDefinition",
    plural: "customresourcedefinitions",
    namespaced: false,
    description: "Adds a kind. Deleting it deletes all objects of that kind.",
    fields: {
      spec: object(
        "The kind.",
        {
          group: named("A domain of yours, such as example.com."),
          names: namesSchema,
          scope: enumOf("Whether its objects live in namespaces.", ["Namespaced", "Cluster"]),
          versions: array("Its versions. They differ only in their schemas.", versionSchema, {
            minItems: 1,
          }),
          conversion: object("Objects are never converted.", {
            strategy: enumOf("Only None.", ["None"]),
          }),
          preserveUnknownFields: boolean("Must be false."),
        },
        ["group", "names", "scope", "versions"],
      ),
      status: object("Whether it is in use.", {
        acceptedNames: namesSchema,
        storedVersions: strings("Its storage version."),
        conditions: array("NamesAccepted and Established.", conditionSchema),
      }),
    },
    required: ["spec"],
  },
  {
    hasContents: true,
    shortNames: ["crd", "crds"],
    normalize: (crd) => {
      const { kind } = crd.spec.names;
      return {
        ...crd,
        spec: {
          ...crd.spec,
          names: { singular: kind.toLowerCase(), listKind: `${kind}List`, ...crd.spec.names },
        },
      };
    },
    validate: ({ metadata, spec }, old) => [
      ...problemIf(
        metadata.name !== `${spec.names.plural}.${spec.group}`,
        ["metadata", "name"],
        `must be ${spec.names.plural}.${spec.group}`,
      ),
      ...problemIf(
        !spec.group.includes("."),
        ["spec", "group"],
        "must be a domain with a dot in it",
      ),
      ...problemIf(
        spec.versions.filter(({ storage }) => storage).length !== 1,
        ["spec", "versions"],
        "exactly one must have storage: true",
      ),
      ...duplicates(
        spec.versions,
        ({ name }) => name,
        (i) => ["spec", "versions", i, "name"],
      ),
      ...problemIf(
        spec.preserveUnknownFields === true,
        ["spec", "preserveUnknownFields"],
        "must be false; use x-kubernetes-preserve-unknown-fields in the schema",
      ),
      ...problemIf(
        spec.scope !== (old?.spec.scope ?? spec.scope),
        ["spec", "scope"],
        "cannot be changed",
      ),
      ...problemIf(
        spec.names.kind !== (old?.spec.names.kind ?? spec.names.kind),
        ["spec", "names", "kind"],
        "cannot be changed",
      ),
    ],
  },
);

export type CustomResourceDefinition = TypeOf<typeof CustomResourceDefinitions>;
export type CrdVersion = Infer<typeof versionSchema>;
