// What each field of a Task implies for the guards and the loops. The compiler wants an entry for
// every field, so a new one cannot get past them unnoticed.

import { getOwn, unsafeCast } from "../../../system/json.ts";
import type { Path } from "../../schema/field-error.ts";
import { repositoryHostAccess } from "./backup-job.ts";
import type { Container } from "./container.ts";
import { clusterImageOf } from "./images.ts";
import { isLocalRepository } from "./job.ts";
import type { Probe } from "./probe.ts";
import type { TaskSpec } from "./spec.ts";
import { splitGlob } from "./step-fields.ts";
import type { TaskVolume } from "./volumes.ts";

interface Implied {
  /** A process cannot honour it. */
  needsImage?: true;
  /** How it reaches past the container into its node. */
  hostAccess?: string;
  /** It needs something special of its network, or could change that network for the next step. */
  ownSandbox?: true;
  /** It decides which nodes the task fits on. */
  placement?: true;
  /** An agent of level 1 would ignore it, and run the task wrongly. */
  newAgent?: true;
}

export interface Implication extends Implied {
  path: Path;
  value: unknown;
}

/** What a field implies when it is set and not false, or a function that looks into its value. */
type Rule<Value> = Implied | ((value: Value, path: Path) => Implication[]);

type Table<Fields> = { [Name in keyof Required<Fields>]: Rule<NonNullable<Fields[Name]>> };

const NOTHING: Implied = {};

/** Docker gives these to every container that does not drop them. */
function isDefaultCapability(name: string): boolean {
  return /^(CAP_)?(AUDIT_WRITE|CHOWN|DAC_OVERRIDE|FOWNER|FSETID|KILL|MKNOD|NET_BIND_SERVICE|NET_RAW|SETFCAP|SETGID|SETPCAP|SETUID|SYS_CHROOT)$/i.test(
    name,
  );
}

const SETTING: Implied = { needsImage: true, newAgent: true };

const SECURITY_CONTEXT: Table<NonNullable<Container["securityContext"]>> = {
  runAsUser: NOTHING,
  runAsGroup: NOTHING,
  runAsNonRoot: NOTHING,
  supplementalGroups: NOTHING,
  readOnlyRootFilesystem: NOTHING,
  allowPrivilegeEscalation: NOTHING,
  privileged: { hostAccess: "is privileged", ownSandbox: true },
  capabilities: fields({
    add: when((added) => !added.every(isDefaultCapability), {
      hostAccess: "adds capabilities",
      ownSandbox: true,
    }),
    drop: NOTHING,
  }),
};

const VOLUME: Table<TaskVolume> = {
  name: NOTHING,
  emptyDir: NOTHING,
  hostPath: fields(
    { path: NOTHING, type: NOTHING, relabel: { newAgent: true } },
    { hostAccess: "mounts the host's files" },
  ),
  configMap: NOTHING,
  secret: NOTHING,
  volume: fields({ name: NOTHING, shared: { newAgent: true } }, { placement: true }),
  files: { newAgent: true },
};

const CONTAINER: Table<Container> = {
  image: when((image) => clusterImageOf(image) !== undefined, { placement: true, newAgent: true }),
  command: NOTHING,
  args: NOTHING,
  expandArgs: NOTHING,
  env: NOTHING,
  envFrom: NOTHING,
  workingDir: NOTHING,
  user: { needsImage: true },
  imagePullPolicy: { needsImage: true },
  ports: { ownSandbox: true, placement: true },
  resources: fields(
    {
      requests: NOTHING,
      limits: fields({ cpu: { needsImage: true }, memory: NOTHING, disk: NOTHING }),
    },
    { placement: true },
  ),
  volumeMounts: { needsImage: true },
  securityContext: fields(SECURITY_CONTEXT, { needsImage: true }),
  stopSignal: { needsImage: true },
  init: (value, path) => [{ ...SETTING, path, value }],
  ulimits: (value, path) => {
    const hostAccess =
      (value["nice"] ?? value["rtprio"]) === undefined
        ? undefined
        : "lets it run ahead of the node's own processes";
    return [{ ...SETTING, hostAccess, path, value }];
  },
  pidsLimit: SETTING,
  containerLabels: SETTING,
  devices: { ...SETTING, hostAccess: "uses the host's devices" },
};

const TASK: Table<TaskSpec> = {
  ...CONTAINER,
  variables: NOTHING,
  imagePullSecrets: { needsImage: true },
  stdin: { needsImage: true, newAgent: true },
  tty: { needsImage: true, newAgent: true },
  publishAllPorts: { needsImage: true, ownSandbox: true },
  hostNetwork: { hostAccess: "uses the host's network", ownSandbox: true, placement: true },
  hostname: { needsImage: true, ownSandbox: true },
  hostAliases: { needsImage: true, ownSandbox: true },
  dnsScope: { needsImage: true, ownSandbox: true },
  sharedScopes: { ...SETTING, ownSandbox: true },
  dnsConfig: { ...SETTING, ownSandbox: true },
  sysctls: { ...SETTING, ownSandbox: true },
  gpus: { ...SETTING, hostAccess: "uses the host's GPUs", placement: true },
  volumes: items(VOLUME, { needsImage: true }),
  initContainers: items({ ...CONTAINER, name: NOTHING }, { needsImage: true }),
  sidecars: items({ ...CONTAINER, name: NOTHING }, { needsImage: true }),

  restartPolicy: when((policy) => policy === "Always", { ownSandbox: true }),
  retries: NOTHING,
  backoff: NOTHING,
  timeout: NOTHING,
  startupProbe: probe,
  readinessProbe: probe,
  imageHealthcheck: { needsImage: true, ownSandbox: true },
  livenessProbe: probe,
  lifecycle: when(({ preStop }) => preStop?.exec?.expand === true, { newAgent: true }),
  drainSeconds: NOTHING,
  terminationGracePeriodSeconds: NOTHING,
  cleanup: when((cleanup) => cleanup !== true, { ownSandbox: true }),

  dependsOn: NOTHING,
  allowFailure: NOTHING,
  approval: NOTHING,
  nodeName: { placement: true },
  nodeSelector: { placement: true },
  nodeRequirements: { placement: true },
  tolerations: { placement: true },
  priority: NOTHING,
  placement: NOTHING,
  onNodeLoss: NOTHING,

  workspace: { placement: true },
  artifacts: when(
    (all) =>
      all.some(
        ({ path, when: saved }) => saved === "Always" || splitGlob(path).pattern !== undefined,
      ),
    { newAgent: true },
  ),
  fetch: NOTHING,
  lock: NOTHING,
  inputs: { newAgent: true },
  cache: { newAgent: true },
  source: { newAgent: true },
  undecided: NOTHING,
  verdict: NOTHING,
  job: fields(
    {
      checkout: ({ git }, path) => [
        { placement: true, path, value: true },
        ...(isLocalRepository(git)
          ? [{ hostAccess: "reads a repository on the node", path: [...path, "git"], value: git }]
          : []),
      ],
      build: NOTHING,
      deploy: NOTHING,
      uses: NOTHING,
      backup: (value, path) => {
        const hostAccess = value.repository && repositoryHostAccess(value.repository);
        return [{ placement: true, hostAccess, path, value }];
      },
    },
    { newAgent: true },
  ),
  injectApiToken: { ownSandbox: true },
  frozenConfig: NOTHING,
  pinnedImages: NOTHING,
  preflight: { placement: true },
  imageJob: fields(
    {
      tag: NOTHING,
      build: fields({
        context: NOTHING,
        dockerfile: NOTHING,
        args: NOTHING,
        target: NOTHING,
        secrets: NOTHING,
        hostAccess: { hostAccess: "fetches URLs from the host's network" },
      }),
      push: fields({
        image: { placement: true },
        to: NOTHING,
        hostAccess: { hostAccess: "renames the node's images" },
      }),
    },
    { newAgent: true },
  ),
};

/** Every part of a spec that implies `what`. */
export function implicationsOf(spec: TaskSpec, what: keyof Implied): Implication[] {
  return lookUp(TASK, spec, []).filter((implication) => implication[what] !== undefined);
}

function lookUp<Fields extends object>(
  table: Table<Fields>,
  object: Fields,
  path: Path,
): Implication[] {
  const rules = unsafeCast<Record<string, Rule<unknown>>>(table);
  return Object.entries(object).flatMap(([name, value]: [string, unknown]) => {
    const rule = getOwn(rules, name) ?? NOTHING;
    if (rule === NOTHING || value === undefined) return [];
    if (typeof rule === "function") return rule(value, [...path, name]);
    return value === false ? [] : [{ ...rule, path: [...path, name], value }];
  });
}

/** An object that implies `own`, and whatever its fields do. */
function fields<Fields extends object>(
  table: Table<NoInfer<Fields>>,
  own: Implied = NOTHING,
): Rule<Fields> {
  return (value, path) => [{ ...own, path, value }, ...lookUp(table, value, path)];
}

/** A list that implies `own`, and whatever the fields of its items do. */
function items<Fields extends object>(table: Table<NoInfer<Fields>>, own: Implied): Rule<Fields[]> {
  return (value, path) => [
    { ...own, path, value },
    ...value.flatMap((item, i) => lookUp(table, item, [...path, i])),
  ];
}

function when<Value>(holds: (value: Value) => boolean, implied: Implied): Rule<Value> {
  return (value, path) => (holds(value) ? [{ ...implied, path, value }] : []);
}

function probe(value: Probe, path: Path): Implication[] {
  return [{ ownSandbox: true, newAgent: value.exec?.expand || undefined, path, value }];
}
