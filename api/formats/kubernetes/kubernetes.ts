// Converts Kubernetes workloads to our objects, and passes on the kinds that we serve as they are.

import { builtIn } from "../../objects/built-ins.ts";
import { groupOf } from "../../objects/definition.ts";
import { getOwn } from "../../../system/json.ts";
import type { Identity, Manifest } from "../manifest.ts";
import type { Source } from "../source.ts";
import type { FieldLocation } from "../field-location.ts";
import { fromClaim } from "./claims.ts";
import type { Converter } from "./converter.ts";
import type { DataKeys } from "./data-keys.ts";
import { isExported, makerOf } from "./exported.ts";
import { fromCronJob, fromJob } from "./jobs.ts";
import {
  fromDaemonSet,
  fromDeployment,
  fromPod,
  fromReplicationController,
  fromStatefulSet,
} from "./workloads.ts";

export const CONVERTED_KINDS: readonly (Identity & { convert: Converter })[] = [
  { apiVersion: "v1", kind: "Pod", convert: fromPod },
  { apiVersion: "v1", kind: "PersistentVolumeClaim", convert: fromClaim },
  { apiVersion: "v1", kind: "ReplicationController", convert: fromReplicationController },
  { apiVersion: "apps/v1", kind: "Deployment", convert: fromDeployment },
  { apiVersion: "apps/v1", kind: "ReplicaSet", convert: fromDeployment },
  { apiVersion: "apps/v1", kind: "StatefulSet", convert: fromStatefulSet },
  { apiVersion: "apps/v1", kind: "DaemonSet", convert: fromDaemonSet },
  { apiVersion: "batch/v1", kind: "Job", convert: fromJob },
  { apiVersion: "batch/v1", kind: "CronJob", convert: fromCronJob },
];

/** Old versions that say the same in the same fields. */
const SUCCESSORS: Record<string, string> = {
  "extensions/v1beta1": "apps/v1",
  "apps/v1beta1": "apps/v1",
  "apps/v1beta2": "apps/v1",
  "batch/v1beta1": "batch/v1",
};

const KUBERNETES_GROUP =
  /^(|apps|autoscaling|extensions|policy|(admissionregistration|apiregistration|certificates|discovery|flowcontrol\.apiserver|networking|node|resource|scheduling|storage)\.k8s\.io)$/;

/** Kinds that we have no counterpart of, and whose loss weakens isolation or loses data. */
const GUARDING =
  /^(PodSecurityPolicy|ResourceQuota|LimitRange|PersistentVolume|(Validating|Mutating)(WebhookConfiguration|AdmissionPolicy(Binding)?))$/;

const DISPENSABLE =
  /^(HorizontalPodAutoscaler|PodDisruptionBudget|PodTemplate|ControllerRevision|(Storage|Ingress|Priority|Runtime|Device|VolumeAttributes)Class|EndpointSlice|APIService|CertificateSigningRequest|CSIDriver|FlowSchema|PriorityLevelConfiguration|ResourceClaim(Template)?)$/;

/** Undefined for a kind that is not Kubernetes' own, or that we serve. */
export function fromKubernetes(
  { apiVersion, kind }: Identity,
  source: Source,
  location: FieldLocation,
  dataKeys: DataKeys,
): Manifest[] | undefined {
  if (builtIn(apiVersion, kind) !== undefined) return undefined;
  const version = getOwn(SUCCESSORS, apiVersion) ?? apiVersion;
  const known = CONVERTED_KINDS.find((each) => each.apiVersion === version && each.kind === kind);
  if (known !== undefined) {
    const maker =
      isExported(source.read()) && kind !== "PersistentVolumeClaim" && makerOf(source.read());
    if (!maker) return [known.convert(source, location, dataKeys)];
    location.warn(`this ${kind} is left out, because ${maker} made it; apply that instead`);
    return [];
  }
  if (!KUBERNETES_GROUP.test(groupOf(apiVersion))) return undefined;
  const leftOut = `orchctl has no ${kind}, so this one is left out`;
  if (GUARDING.test(kind)) location.at("kind").warnGravely(leftOut);
  else if (DISPENSABLE.test(kind)) location.at("kind").warn(leftOut);
  else return undefined;
  return [];
}
