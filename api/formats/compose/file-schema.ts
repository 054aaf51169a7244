import {
  anyObject,
  union,
  boolean,
  type Infer,
  array,
  map,
  object,
  string,
} from "../../schema/schema.ts";
import { sameSchemaFor, ignored, unsafe } from "../unsupported.ts";
import { EXTENSION, oneOrMore, orNull } from "./shapes.ts";

const namingFields = {
  name: string(""),
  external: union("", boolean(""), object("", { name: string("") })),
  labels: ignored("orchctl makes no Docker object to label"),
};

const volumeSchema = object("", {
  ...namingFields,
  driver: unsafe("its data would be in a new folder on one node instead", "local"),
  driver_opts: map("", string("")),
  [EXTENSION]: object("", { shared: boolean("") }),
});

const networkSchema = object("", {
  ...namingFields,
  attachable: boolean(""),
  driver: ignored("every task is on the cluster's network", "bridge", "overlay"),
  ...sameSchemaFor("driver_opts ipam", ignored("every task is on the cluster's network")),
  enable_ipv4: ignored("the cluster's network is IPv4", true),
  enable_ipv6: ignored("the cluster's network is IPv4", false),
  internal: boolean(""),
});

const dataSchema = object("", {
  ...namingFields,
  file: string(""),
  environment: string(""),
  content: string(""),
  ...sameSchemaFor("driver driver_opts template_driver", ignored("the value is used as it is")),
});

const includeSchema = object(
  "",
  { path: oneOrMore(string("")), project_directory: string(""), env_file: oneOrMore(string("")) },
  ["path"],
);

/** Services are read one by one, once it is known which are wanted. */
export const fileSchema = object("", {
  version: string(""),
  name: string(""),
  include: array("", union("", string(""), includeSchema)),
  services: anyObject(""),
  volumes: map("", orNull(volumeSchema)),
  networks: map("", orNull(networkSchema)),
  secrets: map("", orNull(dataSchema)),
  configs: map("", orNull(dataSchema)),
  models: ignored("orchctl runs no models"),
});

export type FileFields = Infer<typeof fileSchema>;
export type Naming = Pick<Infer<typeof volumeSchema>, "name" | "external">;

/** The name that it has outside its project, if it is external or has a `name`. */
export function exactNameOf(key: string, declared: Naming | null | undefined): string | undefined {
  const { name, external } = declared ?? {};
  return (
    name ??
    (typeof external === "object" ? external.name : undefined) ??
    (external ? key : undefined)
  );
}
