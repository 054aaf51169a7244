import { Volumes } from "../../objects/volume.ts";
import { quantity } from "../../schema/scalars.ts";
import { enumOf, type Infer, array, object } from "../../schema/schema.ts";
import { sameSchemaFor, ignored, unsafe } from "../unsupported.ts";
import type { Written } from "../field-location.ts";
import { converter } from "./converter.ts";

export const claimSchema = object("", {
  accessModes: array(
    "",
    enumOf("", ["ReadWriteOnce", "ReadOnlyMany", "ReadWriteMany", "ReadWriteOncePod"]),
  ),
  resources: object("", {
    requests: object("", { storage: quantity("") }),
    limits: ignored("a Volume's size is reserved, not limited"),
  }),
  ...sameSchemaFor(
    "storageClassName volumeAttributesClassName",
    ignored("a Volume is a folder on one node"),
  ),
  volumeMode: unsafe("it would be a folder, not a device", "Filesystem"),
  ...sameSchemaFor(
    "volumeName selector dataSource dataSourceRef",
    unsafe("the Volume would start empty, without that data"),
  ),
});

export function volumeSpecOf({ value, location }: Written<Infer<typeof claimSchema>>): {
  size?: string;
} {
  const { accessModes = [], resources } = value;
  if (accessModes.includes("ReadWriteOncePod")) {
    location.at("accessModes").warnGravely("is not honoured: several tasks could write it at once");
  } else if (accessModes.some((mode) => mode.endsWith("Many"))) {
    location.at("accessModes").warn("all the tasks that share it run on one node");
  }
  return { size: resources?.requests?.storage };
}

export const fromClaim = converter(claimSchema, (claim) => ({
  kind: Volumes,
  spec: volumeSpecOf(claim),
}));
