import { type FieldError, problemIf } from "../../schema/field-error.ts";
import {
  absolutePath,
  argument,
  DNS_LABEL,
  named,
  port,
  quantity,
  relativePath,
} from "../../schema/scalars.ts";
import {
  refine,
  enumOf,
  count,
  described,
  boolean,
  type Infer,
  integer,
  array,
  object,
  type ObjectOf,
  string,
} from "../../schema/schema.ts";
import { bytes, millicores, parseQuantity } from "../../schema/units.ts";
import { envFromSchema, envSchema } from "./env.ts";
import { commandSchema } from "./probe.ts";
import { containerSettingFields } from "./settings.ts";

export const DEFAULT_PROTOCOL = "TCP";

export const protocolSchema = enumOf(`Defaults to ${DEFAULT_PROTOCOL}.`, ["TCP", "UDP"]);

const portSchema = object(
  "",
  {
    name: named("For probes and Services to refer to.", DNS_LABEL),
    containerPort: port("The port that the task listens on."),
    hostPort: integer("Publishes it on this port of the node. 0 picks a free one.", {
      minimum: 0,
      maximum: 65_535,
    }),
    hostIP: string("Publishes it on this address only. Defaults to all of them."),
    protocol: protocolSchema,
  },
  ["containerPort"],
);

const amounts = object("", {
  cpu: quantity("Cores, such as 2 or 500m."),
  memory: quantity("Bytes, such as 64Mi."),
  disk: quantity("Bytes written outside volumes, such as 1Gi."),
});

const RESOURCES = ["cpu", "memory", "disk"] as const;

/** Docker's own minimums. */
export const LEAST_LIMITS = { memory: "6Mi", cpu: "10m" };

const resourcesSchema = refine(
  object("What the task needs, and the most that it may use.", {
    requests: described("Reserved on the node. Each defaults to its limit.", amounts),
    limits: described(
      "Over its memory or disk limit a task is killed; at its CPU limit, slowed.",
      amounts,
    ),
  }),
  ({ requests = {}, limits = {} }) => [
    ...RESOURCES.flatMap((name) =>
      problemIf(
        (parseQuantity(requests[name] ?? 0) ?? 0) > (parseQuantity(limits[name] ?? "") ?? Infinity),
        ["requests", name],
        `is above its limit of ${limits[name]}`,
      ),
    ),
    ...problemIf(
      limits.memory !== undefined && bytes(limits.memory) < bytes(LEAST_LIMITS.memory),
      ["limits", "memory"],
      'must be at least 6Mi (a plain "m" means thousandths)',
    ),
    ...problemIf(
      limits.cpu !== undefined && millicores(limits.cpu) < millicores(LEAST_LIMITS.cpu),
      ["limits", "cpu"],
      "must be at least 10m",
    ),
  ],
);

const capabilities = array("", string("", { pattern: "^[A-Za-z_]+$" }));

const securityContextSchema = refine(
  object("Narrows or widens what the container may do.", {
    runAsUser: count("The user id. It wins over `user`."),
    runAsGroup: count("The group id."),
    runAsNonRoot: boolean("Refuse to start as root."),
    supplementalGroups: array("More group ids.", count("")),
    readOnlyRootFilesystem: boolean("Only volumes can be written."),
    allowPrivilegeEscalation: boolean("False stops setuid programs from gaining rights."),
    privileged: boolean("Gives it the host's devices and every capability. Needs host access."),
    capabilities: object("Linux capabilities, such as NET_ADMIN or ALL.", {
      add: described("Those beyond Docker's default set need host access.", capabilities),
      drop: described("Taken from Docker's default set.", capabilities),
    }),
  }),
  (context) =>
    problemIf(
      context.runAsNonRoot === true && context.runAsUser === 0,
      ["runAsUser"],
      "is root, which runAsNonRoot forbids",
    ),
);

/** What a task's main container shares with its init containers and sidecars. */
export function imageProblems(image: string): FieldError[] {
  return problemIf(
    image.length > 512 ||
      image.includes("..") ||
      !/^([-\w.]+(:\d+)?\/)?[a-z0-9][-a-z0-9_./]*(:\w[-\w.]*)?(@sha256:[0-9a-f]{64})?$/.test(image),
    [],
    `"${image.slice(0, 200)}" is not an image name such as busybox, nginx:1.27 or host:5000/team/app`,
  );
}

export const containerFields = {
  image: refine(
    string("The image to run. Without one, a task is a process on the host."),
    imageProblems,
  ),
  command: described(
    "A string runs under `sh -c`. A list replaces the image's entrypoint.",
    commandSchema,
  ),
  args: array(
    "Replaces the image's CMD. After a string command, these are $1, $2 and so on.",
    argument(""),
  ),
  expandArgs: boolean(
    "Replace $(NAME) in a list command and in args with variables, as Kubernetes does.",
  ),
  env: envSchema("Variables. A value may hold references such as ${{ secrets.db.password }}."),
  envFrom: envFromSchema,
  workingDir: argument("The folder to start in."),
  user: argument("USER or USER:GROUP in the container, by name or id."),
  imagePullPolicy: enumOf("When to pull. Defaults to IfNotPresent.", [
    "Always",
    "IfNotPresent",
    "Never",
  ]),
  ports: array("The ports that it listens on.", portSchema),
  resources: resourcesSchema,
  volumeMounts: array(
    "Where the task's volumes appear.",
    object(
      "",
      {
        name: string("One of the task's volumes."),
        mountPath: absolutePath("Where it appears."),
        subPath: relativePath("Mounts only this file or folder of the volume."),
        readOnly: boolean("It cannot be written."),
      },
      ["name", "mountPath"],
    ),
  ),
  securityContext: securityContextSchema,
  stopSignal: string("The signal that asks it to stop. Defaults to the image's, or SIGTERM.", {
    pattern: "^SIG[A-Z0-9+]+$",
  }),
  ...containerSettingFields,
};

export const auxContainerSchema = object(
  "",
  { name: named("Unique in the task.", DNS_LABEL), ...containerFields },
  ["name", "image"],
);

export type Container = ObjectOf<typeof containerFields>;
export type AuxContainer = Infer<typeof auxContainerSchema>;
export type Port = Infer<typeof portSchema>;
