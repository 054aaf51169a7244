import { AcmeCertificates } from "./acme-certificate.ts";
import { AddressMaps } from "./address-map.ts";
import { BackupPlans } from "./backup-plan.ts";
import { ConfigMaps } from "./config-map.ts";
import { CustomResourceDefinitions } from "./crd.ts";
import { DaemonSets } from "./daemon-set.ts";
import type { Definition } from "./definition.ts";
import { Deployments } from "./deployment.ts";
import { Endpoints } from "./endpoints.ts";
import { Events } from "./event.ts";
import { Images } from "./image.ts";
import { Ingresses } from "./ingress.ts";
import { Leases } from "./lease.ts";
import { Namespaces } from "./namespace.ts";
import { NetworkPolicies } from "./network-policy.ts";
import { Nodes } from "./node.ts";
import { Notifiers } from "./notifier.ts";
import { Pipelines } from "./pipeline.ts";
import { ClusterRoleBindings, ClusterRoles, RoleBindings, Roles } from "./rbac.ts";
import { Releases } from "./release.ts";
import { Restores } from "./restore.ts";
import { Runs } from "./run.ts";
import { Secrets } from "./secret.ts";
import { ServiceAccounts } from "./service-account.ts";
import { Services } from "./service.ts";
import { Snapshots } from "./snapshot.ts";
import { Tasks } from "./task.ts";
import { Tokens } from "./token.ts";
import { Volumes } from "./volume.ts";

/** In the order that `apply` writes them: what others need comes first. */
export const BUILT_INS: readonly Definition[] = [
  Namespaces,
  CustomResourceDefinitions,
  Nodes,
  AddressMaps,
  ServiceAccounts,
  Tokens,
  ClusterRoles,
  Roles,
  ClusterRoleBindings,
  RoleBindings,
  Secrets,
  ConfigMaps,
  Volumes,
  Images,
  NetworkPolicies,
  Services,
  Endpoints,
  Ingresses,
  AcmeCertificates,
  Leases,
  Events,
  Tasks,
  Deployments,
  DaemonSets,
  Pipelines,
  Runs,
  Releases,
  BackupPlans,
  Snapshots,
  Restores,
  Notifiers,
];

export function builtIn(apiVersion: unknown, kind: unknown): Definition | undefined {
  return BUILT_INS.find(
    (definition) => definition.apiVersion === apiVersion && definition.kind === kind,
  );
}
