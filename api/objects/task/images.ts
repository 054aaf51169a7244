// How a task names its images, and how one is pinned or built.

import { problemIf } from "../../schema/field-error.ts";
import { argument, keyedBy, relativePath, VARIABLE_NAME } from "../../schema/scalars.ts";
import {
  array,
  boolean,
  type Infer,
  map,
  object,
  refine,
  string,
  strings,
} from "../../schema/schema.ts";

/** No registry can have this name. What follows it is an Image in the task's own namespace. */
const CLUSTER_REGISTRY = "orchctl.internal";

const PUSHED_NAME = /^([-\w.]+(:\d+)?\/)?[a-z0-9][-a-z0-9_./]*:\w[-\w.]*$/;

export const DIGEST_PATTERN = "sha256:[0-9a-f]{64}";

export const digestSchema = string("", { pattern: `^${DIGEST_PATTERN}$` });

/** The reference of the Image called `NAME-KEY`. */
export function clusterReference(imageName: string): string {
  return `${CLUSTER_REGISTRY}/${imageName.replace(/-(?=[^-]*$)/, ":")}`;
}

/** The name of the Image that a reference stands for, if it is not a registry's. */
export function clusterImageOf(reference: string | undefined): string | undefined {
  const prefix = `${CLUSTER_REGISTRY}/`;
  return reference?.startsWith(prefix)
    ? reference.slice(prefix.length).replace(":", "-")
    : undefined;
}

/** `docker.io` for an image that names no registry. */
export function registryOf(reference: string): string {
  const [first = "", ...rest] = reference.replace(/^https?:\/\//, "").split("/");
  const isNamed = rest.length > 0 && (/[.:]/.test(first) || first === "localhost");
  return !isNamed || /^(index|registry-1)\.docker\.io$/.test(first) ? "docker.io" : first;
}

/** A reference without its tag and digest. */
export function untagged(reference: string): string {
  return reference.replace(/(:[^/:@]+)?(@.*)?$/, "");
}

const pinSchema = object(
  "",
  {
    id: string("Its id in the engine that had it.", { pattern: `^${DIGEST_PATTERN}$` }),
    digest: string("REPOSITORY@DIGEST, by which another node can pull it.", {
      pattern: `^[-\\w.:/]+@${DIGEST_PATTERN}$`,
    }),
  },
  ["id"],
);

export const pinsSchema = map("By reference, the exact image that each one stood for.", pinSchema);

export type Pin = Infer<typeof pinSchema>;
export type Pins = Infer<typeof pinsSchema>;

export const buildFields = {
  context: array("The digests of the pieces of its context, a tar archive.", digestSchema, {
    minItems: 1,
  }),
  dockerfile: relativePath("Its path in the context. Defaults to Dockerfile."),
  args: keyedBy("Build arguments.", VARIABLE_NAME, argument("")),
  target: argument("The stage to build. Defaults to the last."),
};

export const DEFAULT_DOCKERFILE = "Dockerfile";

export const imageJobSchema = object(
  "Builds an image, or stores a built one in the cluster, instead of running one. An Image sets this.",
  {
    tag: string("What the image is called on its nodes.", {
      pattern: `^${CLUSTER_REGISTRY}/[-a-z0-9]+:[-a-z0-9]+$`,
    }),
    build: object(
      "Absent in the tasks that store or push it.",
      {
        ...buildFields,
        secrets: strings("The ids of its secrets. Each is the mount at /run/secrets/ID."),
        hostAccess: boolean("It may have the node itself fetch URLs. Needs host access."),
      },
      ["context"],
    ),
    push: object(
      "Sends the built image to a registry.",
      {
        image: string("Its reference in the cluster.", {
          pattern: `^${CLUSTER_REGISTRY}/[-a-z0-9]+:[-a-z0-9]+$`,
        }),
        to: refine(string("The name to push it as."), (name) =>
          problemIf(
            !PUSHED_NAME.test(name) || registryOf(name) === CLUSTER_REGISTRY,
            [],
            `"${name.slice(0, 200)}" is not a name such as registry.example.com/app:1`,
          ),
        ),
        hostAccess: boolean(
          "It may take the name from an image that the node has. Needs host access.",
        ),
      },
      ["image", "to"],
    ),
  },
  ["tag"],
);

export type ImageJob = Infer<typeof imageJobSchema>;
