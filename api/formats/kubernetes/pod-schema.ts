import { metadataSchema } from "../../objects/meta.ts";
import { taskFields } from "../../objects/task/spec.ts";
import { filesFields, hostPathSchema } from "../../objects/task/volumes.ts";
import { DNS_LABEL, fileMode, named, quantity } from "../../schema/scalars.ts";
import {
  anyObject,
  choice,
  count,
  flag,
  type Infer,
  integer,
  list,
  object,
  text,
  texts,
} from "../../schema/schema.ts";
import { alike, ignored, unsafe } from "../losses.ts";
import { confinementFields, containerSchema } from "./container-schema.ts";

const NO_TOKEN = "no Kubernetes token is mounted";

const { items, optional } = filesFields;
const projectionSchema = object("", { name: named(""), items, optional }, ["name"]);

const volumeSchema = object(
  "",
  {
    name: named("", DNS_LABEL),
    emptyDir: object("", { medium: choice("", ["", "Memory"]), sizeLimit: quantity("") }),
    hostPath: hostPathSchema,
    configMap: object("", { name: named(""), ...filesFields }, ["name"]),
    secret: object("", { secretName: named(""), ...filesFields }, ["secretName"]),
    persistentVolumeClaim: object("", { claimName: named(""), readOnly: flag("") }, ["claimName"]),
    projected: object("", {
      defaultMode: fileMode(""),
      sources: list(
        "",
        object("", {
          configMap: projectionSchema,
          secret: projectionSchema,
          serviceAccountToken: ignored(NO_TOKEN),
          ...alike(
            "downwardAPI clusterTrustBundle podCertificate",
            ignored("its files are missing"),
          ),
        }),
      ),
    }),
    ...alike("downwardAPI ephemeral gitRepo image", ignored("it is an empty folder")),
    ...alike(
      "awsElasticBlockStore azureDisk azureFile cephfs cinder csi fc flexVolume flocker gcePersistentDisk glusterfs iscsi nfs photonPersistentDisk portworxVolume quobyte rbd scaleIO storageos vsphereVolume",
      unsafe("it would be an empty folder that goes with the task"),
    ),
  },
  ["name"],
);

export const expressionsSchema = taskFields.nodeRequirements;

const SPREAD = ignored("replicas are spread over the nodes, and nothing more");

const affinitySchema = object("", {
  nodeAffinity: object("", {
    requiredDuringSchedulingIgnoredDuringExecution: object(
      "",
      {
        nodeSelectorTerms: list(
          "",
          object("", { matchExpressions: expressionsSchema, matchFields: expressionsSchema }),
        ),
      },
      ["nodeSelectorTerms"],
    ),
    preferredDuringSchedulingIgnoredDuringExecution: ignored("nodes are not ranked by label"),
  }),
  podAffinity: ignored("tasks are not placed by their neighbours"),
  podAntiAffinity: SPREAD,
});

export const podSpecSchema = object(
  "",
  {
    containers: list("", containerSchema, { minItems: 1 }),
    initContainers: list("", containerSchema),
    volumes: list("", volumeSchema),
    imagePullSecrets: list("", object("", { name: named("") }, ["name"])),
    restartPolicy: choice("", ["Always", "OnFailure", "Never"]),
    terminationGracePeriodSeconds: count(""),
    activeDeadlineSeconds: integer("", { minimum: 1 }),
    securityContext: object("", {
      runAsUser: count(""),
      runAsGroup: count(""),
      runAsNonRoot: flag(""),
      supplementalGroups: list("", count("")),
      fsGroup: count(""),
      fsGroupChangePolicy: text(""),
      supplementalGroupsPolicy: unsafe("the image's groups would be kept too", "Merge"),
      seLinuxChangePolicy: ignored("files are not relabelled for SELinux"),
      sysctls: ignored("a task has no such setting"),
      ...confinementFields,
    }),

    hostNetwork: flag(""),
    hostname: taskFields.hostname,
    subdomain: text(""),
    hostAliases: list("", object("", { ip: text(""), hostnames: texts("") }, ["ip", "hostnames"])),
    dnsPolicy: ignored("tasks use the cluster's DNS", "ClusterFirst", "ClusterFirstWithHostNet"),
    dnsConfig: ignored("tasks use the cluster's DNS"),
    ...alike("setHostnameAsFQDN hostnameOverride", ignored("use hostname", false)),
    enableServiceLinks: flag(""),

    nodeName: taskFields.nodeName,
    nodeSelector: taskFields.nodeSelector,
    affinity: affinitySchema,
    tolerations: list(
      "",
      object("", {
        key: text(""),
        operator: choice("", ["Equal", "Exists", ""]),
        value: text(""),
        effect: choice("", ["NoSchedule", "PreferNoSchedule", "NoExecute", ""]),
        tolerationSeconds: integer(""),
      }),
    ),
    priority: integer(""),
    priorityClassName: ignored("there are no priority classes"),
    preemptionPolicy: text(""),
    topologySpreadConstraints: SPREAD,
    schedulerName: ignored("there is one scheduler", "default-scheduler"),
    ...alike("schedulingGates readinessGates", ignored("nothing would open them")),
    os: ignored("nodes run Linux", { name: "linux" }),

    serviceAccountName: text(""),
    serviceAccount: text(""),
    automountServiceAccountToken: ignored(NO_TOKEN, false),
    ...alike(
      "hostPID hostIPC shareProcessNamespace",
      ignored("a task shares no namespaces but the network", false),
    ),
    hostUsers: unsafe("it would run in the engine's user namespace", true),
    runtimeClassName: unsafe("it would run under Docker's default runtime"),
    resources: unsafe("only each container's own limits would apply"),
    ...alike("overhead resourceClaims ephemeralContainers", ignored("a task has no such setting")),
  },
  ["containers"],
);

export const podTemplateSchema = object("", { metadata: metadataSchema, spec: podSpecSchema }, [
  "spec",
]);

/** What every converted kind has besides its spec. Only a cluster writes `status`. */
export const envelopeFields = {
  apiVersion: text(""),
  kind: text(""),
  metadata: metadataSchema,
  status: anyObject(""),
};

export type PodSpec = Infer<typeof podSpecSchema>;
export type PodTemplate = Infer<typeof podTemplateSchema>;
export type PodVolume = Infer<typeof volumeSchema>;
