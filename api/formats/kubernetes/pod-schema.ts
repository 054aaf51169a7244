import { metadataSchema } from "../../objects/meta.ts";
import { taskFields } from "../../objects/task/spec.ts";
import { filesFields, hostPathSchema } from "../../objects/task/volumes.ts";
import { DNS_LABEL, fileMode, named, quantity } from "../../schema/scalars.ts";
import {
  anyObject,
  enumOf,
  count,
  boolean,
  type Infer,
  integer,
  array,
  object,
  string,
  strings,
} from "../../schema/schema.ts";
import { sameSchemaFor, ignored, unsafe } from "../unsupported.ts";
import { confinementFields, containerSchema } from "./container-schema.ts";

const NO_TOKEN = "no Kubernetes token is mounted";

const { items, optional } = filesFields;
const projectionSchema = object("", { name: named(""), items, optional }, ["name"]);

const volumeSchema = object(
  "",
  {
    name: named("", DNS_LABEL),
    emptyDir: object("", { medium: enumOf("", ["", "Memory"]), sizeLimit: quantity("") }),
    hostPath: hostPathSchema,
    configMap: object("", { name: named(""), ...filesFields }, ["name"]),
    secret: object("", { secretName: named(""), ...filesFields }, ["secretName"]),
    persistentVolumeClaim: object("", { claimName: named(""), readOnly: boolean("") }, [
      "claimName",
    ]),
    projected: object("", {
      defaultMode: fileMode(""),
      sources: array(
        "",
        object("", {
          configMap: projectionSchema,
          secret: projectionSchema,
          serviceAccountToken: ignored(NO_TOKEN),
          ...sameSchemaFor(
            "downwardAPI clusterTrustBundle podCertificate",
            ignored("its files are missing"),
          ),
        }),
      ),
    }),
    ...sameSchemaFor("downwardAPI ephemeral gitRepo image", ignored("it is an empty folder")),
    ...sameSchemaFor(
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
        nodeSelectorTerms: array(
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
    containers: array("", containerSchema, { minItems: 1 }),
    initContainers: array("", containerSchema),
    volumes: array("", volumeSchema),
    imagePullSecrets: array("", object("", { name: named("") }, ["name"])),
    restartPolicy: enumOf("", ["Always", "OnFailure", "Never"]),
    terminationGracePeriodSeconds: count(""),
    activeDeadlineSeconds: integer("", { minimum: 1 }),
    securityContext: object("", {
      runAsUser: count(""),
      runAsGroup: count(""),
      runAsNonRoot: boolean(""),
      supplementalGroups: array("", count("")),
      fsGroup: count(""),
      fsGroupChangePolicy: string(""),
      supplementalGroupsPolicy: unsafe("the image's groups would be kept too", "Merge"),
      seLinuxChangePolicy: ignored("files are not relabelled for SELinux"),
      sysctls: array("", object("", { name: string(""), value: string("") }, ["name", "value"])),
      ...confinementFields,
    }),

    hostNetwork: boolean(""),
    hostname: taskFields.hostname,
    subdomain: string(""),
    hostAliases: array(
      "",
      object("", { ip: string(""), hostnames: strings("") }, ["ip", "hostnames"]),
    ),
    dnsPolicy: ignored("tasks use the cluster's DNS", "ClusterFirst", "ClusterFirstWithHostNet"),
    dnsConfig: object("", {
      nameservers: strings(""),
      searches: strings(""),
      options: array("", object("", { name: string(""), value: string("") }, ["name"])),
    }),
    ...sameSchemaFor("setHostnameAsFQDN hostnameOverride", ignored("use hostname", false)),
    enableServiceLinks: boolean(""),

    nodeName: taskFields.nodeName,
    nodeSelector: taskFields.nodeSelector,
    affinity: affinitySchema,
    tolerations: array(
      "",
      object("", {
        key: string(""),
        operator: enumOf("", ["Equal", "Exists", ""]),
        value: string(""),
        effect: enumOf("", ["NoSchedule", "PreferNoSchedule", "NoExecute", ""]),
        tolerationSeconds: integer(""),
      }),
    ),
    priority: integer(""),
    priorityClassName: ignored("there are no priority classes"),
    preemptionPolicy: string(""),
    topologySpreadConstraints: SPREAD,
    schedulerName: ignored("there is one scheduler", "default-scheduler"),
    ...sameSchemaFor("schedulingGates readinessGates", ignored("nothing would open them")),
    os: ignored("nodes run Linux", { name: "linux" }),

    serviceAccountName: string(""),
    serviceAccount: string(""),
    automountServiceAccountToken: ignored(NO_TOKEN, false),
    ...sameSchemaFor(
      "hostPID hostIPC shareProcessNamespace",
      ignored("a task shares no namespaces but the network", false),
    ),
    hostUsers: unsafe("it would run in the engine's user namespace", true),
    runtimeClassName: unsafe("it would run under Docker's default runtime"),
    resources: unsafe("only each container's own limits would apply"),
    ...sameSchemaFor(
      "overhead resourceClaims ephemeralContainers",
      ignored("a task has no such setting"),
    ),
  },
  ["containers"],
);

export const podTemplateSchema = object("", { metadata: metadataSchema, spec: podSpecSchema }, [
  "spec",
]);

/** What every converted kind has besides its spec. Only a cluster writes `status`. */
export const envelopeFields = {
  apiVersion: string(""),
  kind: string(""),
  metadata: metadataSchema,
  status: anyObject(""),
};

export type PodSpec = Infer<typeof podSpecSchema>;
export type PodTemplate = Infer<typeof podTemplateSchema>;
export type PodVolume = Infer<typeof volumeSchema>;
