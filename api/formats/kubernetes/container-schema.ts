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
  refine,
  enumOf,
  count,
  boolean,
  type Infer,
  array,
  number,
  object,
  string,
} from "../../schema/schema.ts";
import { sameSchemaFor, ignored, ignoringKeys, unsafe, widened } from "../unsupported.ts";

const OWN_ADDRESS = ignored("the task's own address is used");

/** What a pod's security context has in common with a container's. */
export const confinementFields = {
  ...sameSchemaFor(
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

const probeSchema = refine(
  object("", {
    ...actionFields,
    tcpSocket: object("", { port: portOrName(""), host: OWN_ADDRESS }, ["port"]),
    grpc: object("", { port: port(""), service: string("") }, ["port"]),
    initialDelaySeconds: number("", { minimum: 0 }),
    periodSeconds: number("", { minimum: 0 }),
    timeoutSeconds: number("", { minimum: 0 }),
    successThreshold: count(""),
    failureThreshold: count(""),
    terminationGracePeriodSeconds: ignored("the pod's grace period applies"),
  }),
  (probe) => exactlyOne(probe, ["exec", "httpGet", "tcpSocket", "grpc"]),
);

export const NVIDIA_GPU = "nvidia.com/gpu";

const amountsSchema = ignoringKeys(
  /^(?!nvidia\.com\/gpu$).*\/|^hugepages-/,
  `nodes offer only cpu, memory, ephemeral-storage and ${NVIDIA_GPU}`,
  object("", {
    cpu: quantity(""),
    memory: quantity(""),
    "ephemeral-storage": quantity(""),
    [NVIDIA_GPU]: quantity(""),
  }),
);

const selectorFields = {
  fieldRef: object("", { apiVersion: string(""), fieldPath: string("") }, ["fieldPath"]),
  resourceFieldRef: object(
    "",
    { containerName: string(""), resource: string(""), divisor: quantity("") },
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
    name: string(""),
    mountPath: string(""),
    subPath: string(""),
    readOnly: boolean(""),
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
    command: array("", argument("")),
    args: array("", argument("")),
    workingDir: argument(""),
    env: array("", envSchema),
    envFrom: containerFields.envFrom,
    ports: array(
      "",
      object(
        "",
        {
          name: string(""),
          containerPort: port(""),
          hostPort: count(""),
          hostIP: string(""),
          protocol: protocolSchema,
        },
        ["containerPort"],
      ),
    ),
    resources: object("", {
      requests: amountsSchema,
      limits: amountsSchema,
      claims: ignored(`ask for ${NVIDIA_GPU} under limits`),
    }),
    volumeMounts: array("", mountSchema),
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
    restartPolicy: enumOf("", ["Always"]),
    restartPolicyRules: ignored("the pod's restartPolicy applies"),
    volumeDevices: unsafe("it would not have the device"),
    resizePolicy: ignored("a change of resources replaces the task"),
    terminationMessagePath: ignored("no message is read from a file", "/dev/termination-log"),
    terminationMessagePolicy: ignored("no message is read from a file", "File"),
    tty: boolean(""),
    stdin: boolean(""),
    stdinOnce: boolean(""),
  },
  ["name", "image"],
);

export type PodContainer = Infer<typeof containerSchema>;
export type PodProbe = Infer<typeof probeSchema>;
export type PodEnvEntry = Infer<typeof envSchema>;
export type Amounts = Infer<typeof amountsSchema>;
