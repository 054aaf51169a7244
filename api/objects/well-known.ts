/** Labels that orchctl sets or reads. */
export const Label = {
  pipeline: "orchctl.dev/pipeline",
  run: "orchctl.dev/run",
  step: "orchctl.dev/step",
  deployment: "orchctl.dev/deployment",
  daemonSet: "orchctl.dev/daemonset",
  slot: "orchctl.dev/slot",
  revision: "orchctl.dev/revision",
  applySet: "orchctl.dev/apply-set",
  project: "orchctl.dev/project",
  service: "orchctl.dev/service",
  /** On a one-off task: the Compose service that it is run like, whose networks it is on. */
  like: "orchctl.dev/like",
  /** On the Task that polls a Pipeline's source: that Pipeline's name. */
  poll: "orchctl.dev/poll",
  /** On a preflight task: the name of the workload or Release that it checks for. */
  preflight: "orchctl.dev/preflight",
  /** On a task that builds or stores an image: the Image. */
  image: "orchctl.dev/image",
  /** On the task of a step of a backup or a restore: the BackupPlan. */
  backupPlan: "orchctl.dev/backup-plan",
  /** On a Volume: it has the data that a restore took out of another. */
  replaced: "orchctl.dev/replaced",
  /** On a Node: it is a server's own. */
  server: "orchctl.dev/server",
  hostAccess: "orchctl.dev/host-access",
  /** Every Namespace counts as having its own name under this key. */
  namespaceName: "kubernetes.io/metadata.name",
  hostname: "kubernetes.io/hostname",
  os: "kubernetes.io/os",
  arch: "kubernetes.io/arch",
  /** On a Node: a digest of its machine's identity, for tasks that need that machine's files. */
  machine: "orchctl.dev/machine",
} as const;

/** Annotations that orchctl sets or reads. */
export const Annotation = {
  lastApplied: "kubectl.kubernetes.io/last-applied-configuration",
  /** Stops a Task or Run, for as long as its generation equals this value. */
  stop: "orchctl.dev/stop",
  /** Any change of this value starts a Task, Run, Deployment or DaemonSet afresh. */
  restart: "orchctl.dev/restart",
  /** On a Task: `GENERATION USER`, set by the `approve` subresource. */
  approved: "orchctl.dev/approved",
  /** On a Task: asks its Deployment to replace it, with the reason. */
  evict: "orchctl.dev/evict",
  /** On a Run's Task: its place in the file, and how many of the Run's tasks may run at once. */
  order: "orchctl.dev/order",
  parallelism: "orchctl.dev/parallelism",
  displayName: "orchctl.dev/display-name",
  /** On a Run's Task that follows no other: others follow it. */
  leads: "orchctl.dev/leads",
  /** On a Run's Task: where each variable came from, as JSON. */
  variableSources: "orchctl.dev/variable-sources",
  /** On a Pipeline: the digest of a spec whose Run the client starts itself. */
  clientStarts: "orchctl.dev/client-starts",
  /** On a Deployment: `REVISION NONCE`, asking to return to that revision's config. */
  undo: "orchctl.dev/undo",
  /** On a Service: more names for it, separated by commas, for tasks whose `dnsScope` is its project. */
  aliases: "orchctl.dev/aliases",
  /** On a Service: the `sharedScopes` in which its aliases resolve too, separated by commas. */
  sharedScopes: "orchctl.dev/shared-scopes",
  /** On a Task that is not restarted but may never end: `apply --wait` is content once it is ready. */
  mayServe: "orchctl.dev/may-serve",
  /** On a workspace's Volume: the runtimes that its node must have, separated by commas. */
  runtimes: "orchctl.dev/runtimes",
  /** On a Run's Task: it is one of the `finally` steps. */
  finally: "orchctl.dev/finally",
  /** On a Run that is stopped: the newer one that takes its place. */
  replacedBy: "orchctl.dev/replaced-by",
  /** On a Run: the generation whose `finally` steps are stopped too. */
  skipFinally: "orchctl.dev/skip-finally",
  /** On the first Task of a computed matrix: how many copies it came to. */
  copies: "orchctl.dev/copies",
  /** On a Task with `inputs`: it runs even if there is a result to reuse. */
  noReuse: "orchctl.dev/no-reuse",
  /** On a Task: the node that the scheduler tries first. */
  preferNode: "orchctl.dev/prefer-node",
  /** On a workload's Task: it has yet to stay up for `minUptimeSeconds`, so Services prefer others. */
  unproved: "orchctl.dev/unproved",
  /** On a workload in a Release, and its new Tasks: the ports, with commas between, that they must open to be ready. */
  routedPorts: "orchctl.dev/routed-ports",
  /** On a Deployment or DaemonSet: changes to its template and config wait. */
  paused: "orchctl.dev/paused",
  /** On a workload: the Release that is rolling it out, which alone decides whether to go back. */
  release: "orchctl.dev/release",
  /** On a Task in a Release: it runs after the rollout, and its failure undoes the Release. */
  verify: "orchctl.dev/verify",
  /** On a Service: while none of its tasks answers, the Ingress holds a request for up to 30 s. */
  holdRequests: "orchctl.dev/hold-requests",
  /** On an Ingress: "true" has certificates obtained and renewed for its hosts. */
  acme: "orchctl.dev/acme",
  /** On a TLS Secret: the digest of the certificate that orchctl put there. Any other is the user's. */
  acmeIssued: "orchctl.dev/acme-issued",
  /** On an Ingress: "true" or "false", whether plain HTTP is sent to HTTPS. */
  httpsRedirect: "orchctl.dev/https-redirect",
  /** On an Ingress: how long a task may be silent. */
  idleTimeout: "orchctl.dev/idle-timeout",
  /** On an Ingress of the system namespace: it leads to the API, for the server that this names. */
  publicHostOf: "orchctl.dev/public-host-of",
  /** On the system namespace: "true" while traffic between nodes is to be encrypted. */
  encryptNetwork: "orchctl.dev/encrypt-network",
  /** On a Secret: keys, separated by commas, whose values are ordinary words and are not masked. */
  unmasked: "orchctl.dev/unmasked",
  /** On an Image, a time: it is kept though nothing names it, until a later one of its name is too. */
  keptAt: "orchctl.dev/kept-at",
  /** On a Snapshot that was found in its repository: the time that it has there. */
  takenAt: "orchctl.dev/taken-at",
  /** On a Snapshot that was found in the repository. */
  failedCheck: "orchctl.dev/failed-check",
  /** On a Node: a digest of the secret that only its agent has. */
  identity: "orchctl.dev/identity",
} as const;

export const Finalizer = { foreground: "foregroundDeletion", orphan: "orphan" } as const;

export const DEFAULT_NAMESPACE = "default";

/** Holds the Leases of loops and servers. */
export const SYSTEM_NAMESPACE = "orchctl-system";

/** The Ingress that `--public-host` makes. */
export const PUBLIC_INGRESS = { namespace: SYSTEM_NAMESPACE, name: "public-host" };

/** Every server's certificate has this name, whatever address it is reached at. */
export const SERVER_NAME = "orchctl.internal";

/** How the name of every cluster's certificate authority begins. */
export const AUTHORITY_NAME = "orchctl CA";

export const DEFAULT_API_PORT = 7443;

/** The UDP port of the tunnels between nodes. */
export const VXLAN_PORT = 8473;

/** The same, once they are encrypted. */
export const WIREGUARD_PORT = 8474;

/** The Secret whose registry logins a project's tasks use, if it exists. */
export function projectLoginName(project: string): string {
  return `${project}-registry-login`;
}
