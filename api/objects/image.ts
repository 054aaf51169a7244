import { sha256 } from "../../system/digest.ts";
import { canonicalJson, sameJson } from "../../system/json.ts";
import { duplicates, problemIf } from "../schema/field-error.ts";
import { DNS_LABEL } from "../schema/scalars.ts";
import {
  array,
  count,
  described,
  enumOf,
  type Infer,
  integer,
  object,
  string,
} from "../schema/schema.ts";
import { formatBytes } from "../schema/units.ts";
import { define, type Kind, OUR_API, type TypeOf } from "./definition.ts";
import { EDITABLE } from "./grants.ts";
import type { ApiObject } from "./meta.ts";
import { buildFields, clusterReference, digestSchema } from "./task/images.ts";
import { buildSecretFields } from "./task/job.ts";
import { taskFields } from "./task/spec.ts";

/** In a name, what follows the last "-" is a digest of all that the build reads. */
const IMAGE_KEY_LENGTH = 16;
export const MAX_REPOSITORY_LENGTH = 63 - IMAGE_KEY_LENGTH - 1;

const blobFields = { digest: digestSchema, size: count("Its bytes.") };

const contentSchema = object(
  "What a node loads. Absent until it has been stored in the cluster.",
  {
    config: object("The image's configuration.", blobFields, ["digest", "size"]),
    layers: array(
      "Its layers, lowest first.",
      object("", { ...blobFields, diffId: described("Its digest when unpacked.", digestSchema) }, [
        "digest",
        "size",
        "diffId",
      ]),
    ),
  },
  ["config", "layers"],
);

const variantSchema = object(
  "",
  {
    platform: string("Such as linux/amd64."),
    nodeName: string("The node that built it."),
    tag: string("What it is called on nodes."),
    content: contentSchema,
  },
  ["platform", "nodeName", "tag"],
);

export const Images = define(
  {
    apiVersion: OUR_API,
    kind: "Image",
    plural: "images",
    namespaced: true,
    description:
      "An image that the cluster builds and keeps. A task names the Image NAME-KEY as orchctl.internal/NAME:KEY.",
    fields: {
      spec: object(
        "How it is built.",
        {
          ...buildFields,
          secrets: array(
            "What `RUN --mount=type=secret` can read.",
            object("", buildSecretFields, ["id", "secretName", "key"]),
          ),
          nodeSelector: described(
            "Its first build runs on such a node, for that node's platform.",
            taskFields.nodeSelector,
          ),
          nodeRequirements: described("Likewise.", taskFields.nodeRequirements),
        },
        ["context"],
      ),
      status: object(
        "What has been built.",
        {
          phase: enumOf("Storing means that it is built, and on its way into the cluster.", [
            "Building",
            "Storing",
            "Ready",
            "Failed",
          ]),
          message: string("Why it is in this phase, for people."),
          variants: array("One for each platform that it is built for.", variantSchema),
          observedGeneration: integer("The generation that this status is about."),
        },
        ["phase"],
      ),
    },
    required: ["spec"],
  },
  {
    grants: EDITABLE,
    nameRule: DNS_LABEL,
    initialStatus: { phase: "Building" },
    columns: [
      { name: "Phase", cell: ({ status }) => status.phase },
      {
        name: "Platforms",
        cell: ({ status }) => status.variants?.map(({ platform }) => platform).join(),
      },
      {
        name: "Size",
        cell: ({ status }) => {
          const layers = status.variants?.[0]?.content?.layers;
          return layers && formatBytes(layers.reduce((sum, { size }) => sum + size, 0));
        },
      },
      { name: "Reference", wide: true, cell: ({ metadata }) => clusterReference(metadata.name) },
    ],
    validate: ({ metadata, spec }, old) => [
      ...problemIf(!metadata.name.includes("-"), ["metadata", "name"], "must be NAME-KEY"),
      ...duplicates(
        spec.secrets,
        ({ id }) => id,
        (i) => ["spec", "secrets", i, "id"],
      ),
      ...(["context", "dockerfile", "args", "target"] as const).flatMap((field) =>
        problemIf(
          old !== undefined && !sameJson(spec[field], old.spec[field]),
          ["spec", field],
          "cannot be changed",
        ),
      ),
    ],
  },
);

export type Image = TypeOf<typeof Images>;
export type Variant = Infer<typeof variantSchema>;
export type ImageContent = Infer<typeof contentSchema>;

export function variantFor({ status }: Image, platform: string): Variant | undefined {
  return status.variants?.find((variant) => variant.platform === platform);
}

export function describeFailure({ status: { variants, message } }: Image): string {
  return `could not be ${variants === undefined ? "built" : "stored"}: ${message}`;
}

/** An Image's name follows from what is built, so the same build is never made twice. */
export function imageNameFor(
  name: string,
  { context, dockerfile, args, target }: Image["spec"],
): string {
  const key = sha256(canonicalJson({ context, dockerfile, args, target }));
  return `${name}-${key.slice(0, IMAGE_KEY_LENGTH)}`;
}

/** The name in its reference, which successive builds of one thing share. */
export function repositoryOf({ metadata }: ApiObject): string {
  return metadata.name.slice(0, metadata.name.lastIndexOf("-"));
}

/** Where a namespace's layers and uploaded files are served. They are blobs, and not objects. */
export const CONTENT: Kind = {
  apiVersion: OUR_API,
  kind: "Content",
  plural: "content",
  namespaced: true,
};
