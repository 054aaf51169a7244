import {
  anyObject,
  either,
  flag,
  type Infer,
  list,
  map,
  object,
  text,
} from "../../schema/schema.ts";
import { alike, ignored, unsafe } from "../losses.ts";
import { oneOrMore, orNull } from "./shapes.ts";

const namingFields = {
  name: text(""),
  external: either("", flag(""), object("", { name: text("") })),
  labels: ignored("orchctl makes no Docker object to label"),
};

const volumeSchema = object("", {
  ...namingFields,
  driver: unsafe("its data would be in a new folder on one node instead", "local"),
  driver_opts: map("", text("")),
});

const networkSchema = object("", {
  ...namingFields,
  attachable: flag(""),
  driver: ignored("every task is on the cluster's network", "bridge", "overlay"),
  ...alike("driver_opts ipam", ignored("every task is on the cluster's network")),
  enable_ipv4: ignored("the cluster's network is IPv4", true),
  enable_ipv6: ignored("the cluster's network is IPv4", false),
  internal: unsafe("its services could reach the outside", false),
});

const dataSchema = object("", {
  ...namingFields,
  file: text(""),
  environment: text(""),
  content: text(""),
  ...alike("driver driver_opts template_driver", ignored("the value is used as it is")),
});

const includeSchema = object(
  "",
  { path: oneOrMore(text("")), project_directory: text(""), env_file: oneOrMore(text("")) },
  ["path"],
);

/** Services are read one by one, once it is known which are wanted. */
export const fileSchema = object("", {
  version: text(""),
  name: text(""),
  include: list("", either("", text(""), includeSchema)),
  services: anyObject(""),
  volumes: map("", orNull(volumeSchema)),
  networks: map("", orNull(networkSchema)),
  secrets: map("", orNull(dataSchema)),
  configs: map("", orNull(dataSchema)),
  models: ignored("orchctl runs no models"),
});

export type FileFields = Infer<typeof fileSchema>;
export type Naming = Pick<Infer<typeof volumeSchema>, "name" | "external">;
