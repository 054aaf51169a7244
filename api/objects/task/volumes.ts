import {
  absolutePath,
  DATA_KEY,
  DNS_LABEL,
  exactlyOne,
  fileMode,
  named,
  quantity,
  relativePath,
} from "../../schema/scalars.ts";
import { array, boolean, count, enumOf, type Infer, object, refine } from "../../schema/schema.ts";
import { optionalSource } from "./env.ts";
import { digestSchema } from "./images.ts";

export const DEFAULT_FILE_MODE = 0o644;

export const filesFields = {
  items: array(
    "The keys to show, and where. Defaults to every key under its own name.",
    object(
      "",
      {
        key: named("The key.", DATA_KEY),
        path: relativePath("Its file."),
        mode: fileMode("Its permissions."),
      },
      ["key", "path"],
    ),
  ),
  defaultMode: fileMode(`The files' permissions. Defaults to 0${DEFAULT_FILE_MODE.toString(8)}.`),
  optional: optionalSource,
};

const ownerFields = {
  uid: count("The files' user, if the agent runs as root. Defaults to the agent's."),
  gid: count("The files' group, if the agent runs as root. Defaults to the agent's."),
};

export const hostPathSchema = object(
  "A file or folder of the node. Needs host access.",
  {
    path: absolutePath("Its path on the node."),
    type: enumOf("What must be there. By default, a missing folder is made.", [
      "",
      "Directory",
      "DirectoryOrCreate",
      "File",
      "FileOrCreate",
      "Socket",
      "CharDevice",
      "BlockDevice",
    ]),
    relabel: enumOf("Labels its files for SELinux: for all containers, or for this one.", [
      "Shared",
      "Private",
    ]),
  },
  ["path"],
);

export const taskVolumeSchema = refine(
  object(
    "",
    {
      name: named("What mounts call it.", DNS_LABEL),
      emptyDir: object("A folder that starts empty and lasts while the task stays on its node.", {
        medium: enumOf("Memory makes it a tmpfs of each container's own.", ["", "Memory"]),
        sizeLimit: quantity("The most that it may hold."),
      }),
      hostPath: hostPathSchema,
      configMap: object(
        "A ConfigMap's keys as files.",
        { name: named("The ConfigMap."), ...filesFields, ...ownerFields },
        ["name"],
      ),
      secret: object(
        "A Secret's keys as files.",
        { secretName: named("The Secret."), ...filesFields, ...ownerFields },
        ["secretName"],
      ),
      volume: object(
        "A Volume, which outlives the task and keeps it on one node.",
        {
          name: named("The Volume."),
          shared: boolean("Rollouts set this from the Volume's own `shared`."),
        },
        ["name"],
      ),
      files: object(
        "A file or folder that was uploaded to the namespace, read-only. `orchctl deploy` makes these of binds.",
        {
          content: array("The digests of the pieces of a tar archive.", digestSchema, {
            minItems: 1,
          }),
        },
        ["content"],
      ),
    },
    ["name"],
  ),
  (volume) =>
    exactlyOne(volume, ["emptyDir", "hostPath", "configMap", "secret", "volume", "files"]),
);

export type TaskVolume = Infer<typeof taskVolumeSchema>;

/** What the one root entry of a `files` archive is called. */
export const SHIPPED_ROOT = "files";
