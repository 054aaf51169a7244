import { Volumes } from "../../objects/volume.ts";
import { quantity } from "../../schema/scalars.ts";
import { choice, type Infer, list, object } from "../../schema/schema.ts";
import { alike, ignored, unsafe } from "../losses.ts";
import type { Written } from "../spot.ts";
import { converter } from "./converter.ts";

export const claimSchema = object("", {
  accessModes: list(
    "",
    choice("", ["ReadWriteOnce", "ReadOnlyMany", "ReadWriteMany", "ReadWriteOncePod"]),
  ),
  resources: object("", {
    requests: object("", { storage: quantity("") }),
    limits: ignored("a Volume's size is reserved, not limited"),
  }),
  ...alike(
    "storageClassName volumeAttributesClassName",
    ignored("a Volume is a folder on one node"),
  ),
  volumeMode: unsafe("it would be a folder, not a device", "Filesystem"),
  ...alike(
    "volumeName selector dataSource dataSourceRef",
    unsafe("the Volume would start empty, without that data"),
  ),
});

export function volumeSpecOf({ value, spot }: Written<Infer<typeof claimSchema>>): {
  size?: string;
} {
  const { accessModes = [], resources } = value;
  if (accessModes.includes("ReadWriteOncePod"))
    spot.at("accessModes").alarm("is not honoured: several tasks could write it at once");
  else if (accessModes.some((mode) => mode.endsWith("Many")))
    spot.at("accessModes").warn("all the tasks that share it run on one node");
  return { size: resources?.requests?.storage };
}

export const fromClaim = converter(claimSchema, (claim) => ({
  kind: Volumes,
  spec: volumeSpecOf(claim),
}));
