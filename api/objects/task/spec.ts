// A Task's spec: its fields here, and beside them what they imply, the rules between them, and its
// status.

import { getOwn } from "../../../system/json.ts";
import {
  argument,
  DATA_KEY,
  DNS_LABEL,
  DNS_NAME,
  duration,
  exactlyOne,
  labels,
  named,
} from "../../schema/scalars.ts";
import {
  refine,
  enumOf,
  count,
  described,
  union,
  boolean,
  type Infer,
  integer,
  array,
  map,
  transform,
  number,
  object,
  type ObjectOf,
  string,
  strings,
} from "../../schema/schema.ts";
import { auxContainerSchema, containerFields } from "./container.ts";
import { variablesSchema } from "./env.ts";
import { imageJobSchema, pinsSchema } from "./images.ts";
import { execSchema, httpGetSchema, probeSchema } from "./probe.ts";
import { taskSettingFields } from "./settings.ts";
import { runSetFields, stepOnlyFields } from "./step-fields.ts";
import { taskVolumeSchema } from "./volumes.ts";

export type RestartPolicy = "Never" | "OnFailure" | "Always";

const RESTART_SPELLINGS: Record<string, RestartPolicy> = {
  Never: "Never",
  OnFailure: "OnFailure",
  Always: "Always",
  "": "Never",
  no: "Never",
  "on-failure": "OnFailure",
  always: "Always",
  "unless-stopped": "Always",
};

/** What an unset field means. None is written into a spec, so that a pipeline's `defaults` can tell. */
export const TASK_DEFAULTS = {
  when: { Task: "Success", Deployment: "Ready" },
  backoff: { initial: "1s", max: "1m", resetAfter: "1m" },
  drainSeconds: 2,
  terminationGracePeriodSeconds: 10,
  cleanup: true,
  priority: 0,
} as const;

const dependencySchema = object(
  "",
  {
    name: named("A Task in the same namespace or, in a pipeline, a step."),
    kind: enumOf("Defaults to a step in a pipeline, and to Task elsewhere.", [
      "Task",
      "Deployment",
    ]),
    when: enumOf(
      `What to wait for. Defaults to ${TASK_DEFAULTS.when.Task}, and to ${TASK_DEFAULTS.when.Deployment} for a Deployment.`,
      ["Success", "Failure", "Any", "Ready", "Started"],
    ),
    copies: integer("Stands for the tasks NAME.0, NAME.1 and so on, as a matrix makes them.", {
      minimum: 1,
      maximum: 5000,
    }),
  },
  ["name"],
);

export const taintEffectSchema = enumOf(
  "NoSchedule keeps new tasks off; PreferNoSchedule tries to; NoExecute also removes running ones.",
  ["NoSchedule", "PreferNoSchedule", "NoExecute"],
);

const tolerationSchema = object("", {
  key: string("The taint's key. Empty, with Exists, matches every taint."),
  operator: enumOf("Defaults to Equal.", ["Equal", "Exists"]),
  value: string("The taint's value, for Equal."),
  effect: described("Defaults to every effect.", taintEffectSchema),
});

const requirementSchema = object(
  "",
  {
    key: string("The label."),
    operator: enumOf("How it must relate to the values.", [
      "In",
      "NotIn",
      "Exists",
      "DoesNotExist",
      "Gt",
      "Lt",
    ]),
    values: strings("The values."),
  },
  ["key", "operator"],
);

export const taskFields = {
  ...containerFields,
  variables: variablesSchema(
    "Variables that are taken literally, and that `env` and `envFrom` win over.",
  ),
  imagePullSecrets: array(
    "Secrets of type kubernetes.io/dockerconfigjson with registry logins.",
    union("", named(""), object("", { name: named("The Secret.") }, ["name"])),
  ),
  stdin: boolean("Keeps its standard input open, for `orchctl run -i`."),
  tty: boolean("Gives it a terminal."),
  publishAllPorts: boolean("Publishes every exposed port on a free port of the node."),
  hostNetwork: boolean("Uses the node's own network. Needs host access."),
  hostname: named(
    "Its host name. With a headless Service, also its name under the Service's.",
    DNS_NAME,
  ),
  hostAliases: array(
    "Lines for /etc/hosts.",
    object(
      "",
      { ip: string("An address, or host-gateway for the node."), hostnames: strings("Its names.") },
      ["ip", "hostnames"],
    ),
  ),
  dnsScope: named(
    "A project whose Services' aliases this task resolves as short names.",
    DNS_LABEL,
  ),
  ...taskSettingFields,
  volumes: array("What its containers can mount.", taskVolumeSchema),
  initContainers: array(
    "Run in order before it first starts on a node, sharing its network and volumes.",
    auxContainerSchema,
  ),
  sidecars: array(
    "Run beside it, sharing its network and volumes, and are restarted if they exit.",
    auxContainerSchema,
  ),

  restartPolicy: transform(
    enumOf(
      "Never, OnFailure or Always, or Docker's spellings. Without it, the task runs once, plus its retries.",
      Object.keys(RESTART_SPELLINGS),
    ),
    (spelling): RestartPolicy => getOwn(RESTART_SPELLINGS, spelling) ?? "Never",
  ),
  retries: count("How many more attempts may follow the first."),
  backoff: object("The wait between attempts. The first restart is immediate.", {
    initial: duration(
      `The first wait, which then doubles. Defaults to ${TASK_DEFAULTS.backoff.initial}.`,
    ),
    max: duration(`The longest wait. Defaults to ${TASK_DEFAULTS.backoff.max}.`),
    resetAfter: duration(
      `An attempt that lasts this long starts the waits afresh. Defaults to ${TASK_DEFAULTS.backoff.resetAfter}.`,
    ),
  }),
  timeout: duration("How long one attempt may run.", 1),
  startupProbe: described(
    "Holds the other probes back until it passes, and fails the attempt if it never does.",
    probeSchema,
  ),
  readinessProbe: described("Decides whether the task is ready.", probeSchema),
  imageHealthcheck: boolean("Without a readinessProbe, the image's HEALTHCHECK decides readiness."),
  livenessProbe: described("Fails the attempt when it fails.", probeSchema),
  lifecycle: object("Hooks.", {
    preStop: refine(
      object("Runs before the stop signal, within the grace period.", {
        exec: execSchema,
        httpGet: httpGetSchema,
        sleep: object("Only waits.", { seconds: number("How long.", { minimum: 0 }) }, ["seconds"]),
      }),
      (hook) => exactlyOne(hook, ["exec", "httpGet", "sleep"]),
    ),
  }),
  drainSeconds: number(
    `How long a task behind a Service keeps running after it has left the routes. Defaults to ${TASK_DEFAULTS.drainSeconds}, or less if it is the last and has no client.`,
    { minimum: 0 },
  ),
  terminationGracePeriodSeconds: number(
    `The time between the stop signal and SIGKILL. Defaults to ${TASK_DEFAULTS.terminationGracePeriodSeconds}.`,
    { minimum: 0 },
  ),
  cleanup: union(
    "Whether a finished container is removed: true (the default), false or OnSuccess.",
    boolean(""),
    refine(string(""), (value) =>
      value === "OnSuccess" ? [] : [{ path: [], message: "must be true, false or OnSuccess" }],
    ),
  ),

  dependsOn: array(
    "What must happen before it starts. A name alone waits for success.",
    union("", named(""), dependencySchema),
  ),
  allowFailure: boolean(
    "Its failure neither fails its Run nor holds back what depends on its success.",
  ),
  approval: boolean(
    "It waits for `orchctl approve`. With no command or image, that is all it does.",
  ),
  nodeName: named("Runs only on this node."),
  nodeSelector: labels("Runs only on nodes with these labels."),
  nodeRequirements: array("Runs only on nodes whose labels meet all of these.", requirementSchema),
  tolerations: array("The taints that do not keep it off a node.", tolerationSchema),
  priority: integer(
    `Among waiting tasks, the highest is placed first. Defaults to ${TASK_DEFAULTS.priority}.`,
  ),
  placement: enumOf(
    "Spread prefers the emptiest node and BinPack the fullest. Defaults to Spread.",
    ["Spread", "BinPack"],
  ),
  onNodeLoss: enumOf(
    "Replace runs it elsewhere; Wait never risks two copies. Defaults to Replace if it may restart and writes no hostPath.",
    ["Replace", "Wait"],
  ),

  workspace: object(
    "A Volume that is its working folder. A pipeline's `workspace` sets this.",
    { volume: named("The Volume."), path: argument("Where a container sees it.") },
    ["volume", "path"],
  ),
  artifacts: array(
    "Files and folders that are saved when it ends, for later steps and `orchctl artifact`.",
    object(
      "",
      {
        name: named("What later steps call it.", DATA_KEY),
        path: argument(
          "The file or folder, from the working folder. With * or ?, a folder of all that match.",
        ),
        when: enumOf("Always saves it after a failure too. Defaults to Success.", [
          "Success",
          "Always",
        ]),
      },
      ["name", "path"],
    ),
  ),
  fetch: array(
    "Artifacts of earlier steps that are put in place before it starts.",
    object(
      "",
      {
        from: named("The step that saved it."),
        name: named("The artifact.", DATA_KEY),
        path: argument("Where it goes, from the working folder. Defaults to its name."),
      },
      ["from", "name"],
    ),
  ),
  ...stepOnlyFields,
  injectApiToken: boolean(
    "Gives a step ORCH_API_URL and ORCH_API_TOKEN, good for its own pipeline until the Run ends.",
  ),
  frozenConfig: map(
    "Copies to read instead of the named Secrets and ConfigMaps. Deployments and DaemonSets set this.",
    named(""),
  ),
  pinnedImages: described(
    "Runs these exact images, wherever their tags have moved. Rollouts and Releases set this.",
    pinsSchema,
  ),
  preflight: object(
    "Only finds out whether it could start: it is placed, resolves its config, pulls its images, and completes.",
    { replaces: array("Tasks whose room it may count on.", named("")) },
  ),
  imageJob: imageJobSchema,
  ...runSetFields,
};

export type TaskSpec = ObjectOf<typeof taskFields>;
export type Dependency = Infer<typeof dependencySchema>;
