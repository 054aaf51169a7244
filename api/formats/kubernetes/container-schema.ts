import { containerFields, protocolSchema } from "../../objects/task/container.ts";
import { keyRef } from "../../objects/task/env.ts";
import { execSchema, httpGetSchema } from "../../objects/task/probe.ts";
import {
  argument,
  DNS_LABEL,
  exactlyOne,
  named,
  port,
  portOrName,
  quantity,
  VARIABLE_NAME,
} from "../../schema/scalars.ts";
import {
  checked,
  choice,
  count,
  flag,
  type Infer,
  list,
  number,
  object,
  text,
} from "../../schema/schema.ts";
import { alike, ignored, ignoringKeys, unsafe, widened } from "../losses.ts";

const OWN_ADDRESS = ignored("the task's own address is used");

/** What a pod's security context has in common with a container's. */
export const confinementFields = {
  ...alike(
    "seccompProfile appArmorProfile",
    unsafe("only Docker's default profile would confine it", { type: "RuntimeDefault" }),
  ),
  seLinuxOptions: unsafe("it would get no SELinux label"),
  windowsOptions: ignored("nodes run Linux"),
};

const actionFields = {
  exec: execSchema,
  httpGet: widened(httpGetSchema, { host: OWN_ADDRESS }),
};

const probeSchema = checked(
  object("", {
    ...actionFields,
    tcpSocket: object("", { port: portOrName(""), host: OWN_ADDRESS }, ["port"]),
    grpc: object("", { port: port(""), service: text("") }, ["port"]),
    initialDelaySeconds: number("", { minimum: 0 }),
    periodSeconds: number("", { minimum: 0 }),
    timeoutSeconds: number("", { minimum: 0 }),
    successThreshold: count(""),
    failureThreshold: count(""),
    terminationGracePeriodSeconds: ignored("the pod's grace period applies"),
  }),
  (probe) => exactlyOne(probe, ["exec", "httpGet", "tcpSocket", "grpc"]),
);

const amountsSchema = ignoringKeys(
  /\/|^hugepages-/,
  "nodes offer only cpu, memory and ephemeral-storage",
  object("", { cpu: quantity(""), memory: quantity(""), "ephemeral-storage": quantity("") }),
);

const selectorFields = {
  fieldRef: object("", { apiVersion: text(""), fieldPath: text("") }, ["fieldPath"]),
  resourceFieldRef: object(
    "",
    { containerName: text(""), resource: text(""), divisor: quantity("") },
    ["resource"],
  ),
};

const envSchema = object(
  "",
  {
    name: named("", VARIABLE_NAME),
    value: argument(""),
    valueFrom: object("", {
      secretKeyRef: keyRef,
      configMapKeyRef: keyRef,
      ...selectorFields,
      fileKeyRef: ignored("the variable is empty"),
    }),
  },
  ["name"],
);

const mountSchema = object(
  "",
  {
    name: text(""),
    mountPath: text(""),
    subPath: text(""),
    readOnly: flag(""),
    subPathExpr: unsafe("the whole volume would be mounted"),
    mountPropagation: ignored("mounts are private", "None"),
    recursiveReadOnly: unsafe("mounts below it could be written", "Disabled", "IfPossible"),
  },
  ["name", "mountPath"],
);

export const containerSchema = object(
  "",
  {
    name: named("", DNS_LABEL),
    image: containerFields.image,
    imagePullPolicy: containerFields.imagePullPolicy,
    command: list("", argument("")),
    args: list("", argument("")),
    workingDir: argument(""),
    env: list("", envSchema),
    envFrom: containerFields.envFrom,
    ports: list(
      "",
      object(
        "",
        {
          name: text(""),
          containerPort: port(""),
          hostPort: count(""),
          hostIP: text(""),
          protocol: protocolSchema,
        },
        ["containerPort"],
      ),
    ),
    resources: object("", {
      requests: amountsSchema,
      limits: amountsSchema,
      claims: ignored("tasks are given no devices"),
    }),
    volumeMounts: list("", mountSchema),
    securityContext: widened(containerFields.securityContext, {
      ...confinementFields,
      procMount: ignored("/proc is masked as Docker masks it", "Default"),
    }),
    startupProbe: probeSchema,
    readinessProbe: probeSchema,
    livenessProbe: probeSchema,
    lifecycle: object("", {
      preStop: object("", {
        ...actionFields,
        sleep: object("", { seconds: count("") }, ["seconds"]),
      }),
      postStart: ignored("it is not run; put it in the command or in an init container"),
      stopSignal: containerFields.stopSignal,
    }),
    restartPolicy: choice("", ["Always"]),
    restartPolicyRules: ignored("the pod's restartPolicy applies"),
    volumeDevices: unsafe("it would not have the device"),
    resizePolicy: ignored("a change of resources replaces the task"),
    terminationMessagePath: ignored("no message is read from a file", "/dev/termination-log"),
    terminationMessagePolicy: ignored("no message is read from a file", "File"),
    ...alike(
      "tty stdin stdinOnce",
      ignored("a task has no terminal or input; use orchctl exec", false),
    ),
  },
  ["name", "image"],
);

export type PodContainer = Infer<typeof containerSchema>;
export type PodProbe = Infer<typeof probeSchema>;
export type PodEnvEntry = Infer<typeof envSchema>;
export type Amounts = Infer<typeof amountsSchema>;
