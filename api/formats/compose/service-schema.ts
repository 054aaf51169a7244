import { ulimitsSchema } from "../../objects/task/settings.ts";
import {
  absolutePath,
  DNS_NAME,
  duration,
  fileMode,
  named,
  type NameRule,
  port,
  quantity,
} from "../../schema/scalars.ts";
import {
  anyObject,
  array,
  boolean,
  count,
  enumOf,
  type Infer,
  integer,
  map,
  object,
  string,
  strings,
  transform,
  union,
} from "../../schema/schema.ts";
import { sameSchemaFor, ignored, unsafe } from "../unsupported.ts";
import { assignments, EXTENSION, namesOrMap, oneOrMore, size, words } from "./shapes.ts";

const NO_SETTING = "a task has no such setting";
const NOT_DOCKER_LABELS = ignored("only containers get Docker labels");

const DOMAIN: NameRule = {
  ...DNS_NAME,
  wants:
    "one name of lower-case ASCII letters, digits, '-' and '.', such as shop.example.com; for several, or a wildcard, write an Ingress",
};

const portSchema = object(
  "",
  {
    target: port(""),
    published: string(""),
    host_ip: string(""),
    protocol: string(""),
    name: string(""),
    app_protocol: string(""),
    mode: enumOf("", ["host", "ingress"]),
  },
  ["target"],
);

const mountSchema = object(
  "",
  {
    type: enumOf("", ["volume", "bind", "tmpfs", "image", "npipe", "cluster"]),
    image: anyObject(""),
    source: string(""),
    target: absolutePath(""),
    read_only: boolean(""),
    consistency: string(""),
    bind: object("", {
      create_host_path: boolean(""),
      propagation: ignored("mounts are private", "rprivate", "private"),
      recursive: ignored("binds are recursive", "enabled"),
      selinux: enumOf("", ["z", "Z"]),
    }),
    volume: object("", { nocopy: boolean(""), subpath: string(""), labels: NOT_DOCKER_LABELS }),
    tmpfs: object("", { size, mode: ignored("a tmpfs has mode 1777", 0o1777, 1777) }),
  },
  ["target"],
);

const grantFields = { source: string(""), target: string(""), mode: fileMode("") };

const grantSchema = union(
  "",
  string(""),
  object("", { ...grantFields, uid: count(""), gid: count("") }, ["source"]),
);

const buildGrantSchema = union(
  "",
  string(""),
  object(
    "",
    { ...grantFields, ...sameSchemaFor("uid gid", ignored("the Dockerfile's --mount sets it", 0)) },
    ["source"],
  ),
);

const deviceRequestSchema = object("", {
  driver: string(""),
  capabilities: strings(""),
  count: string(""),
  device_ids: strings(""),
  options: ignored(NO_SETTING),
});

const deviceSchema = object(
  "",
  { source: string(""), target: string(""), permissions: string("") },
  ["source"],
);

const amountsSchema = object("", {
  cpus: quantity(""),
  memory: size,
  pids: integer(""),
  devices: array("", deviceRequestSchema),
  generic_resources: ignored("nodes count only their GPUs; ask for those under devices"),
});

const deploySchema = object("", {
  mode: enumOf("", ["replicated", "global"]),
  replicas: count(""),
  resources: object("", { limits: amountsSchema, reservations: amountsSchema }),
  restart_policy: object("", {
    condition: enumOf("", ["none", "no", "on-failure", "any", "always", "unless-stopped"]),
    delay: duration(""),
    max_attempts: count(""),
    window: duration(""),
  }),
  placement: object("", {
    constraints: strings(""),
    ...sameSchemaFor(
      "preferences max_replicas_per_node",
      ignored("replicas are spread over the nodes"),
    ),
  }),
  update_config: object("", {
    parallelism: count(""),
    order: enumOf("", ["stop-first", "start-first"]),
    failure_action: ignored("a failed rollout is rolled back", "rollback"),
    ...sameSchemaFor("delay monitor max_failure_ratio", ignored("a rollout is paced by readiness")),
  }),
  rollback_config: ignored("a rollback goes at the pace of an update"),
  endpoint_mode: enumOf("", ["vip", "dnsrr"]),
  labels: NOT_DOCKER_LABELS,
});

const buildOptionsSchema = object("", {
  context: string(""),
  dockerfile: string(""),
  dockerfile_inline: string(""),
  args: assignments,
  target: string(""),
  secrets: array("", buildGrantSchema),
  ...sameSchemaFor("cache_from cache_to", ignored("a build uses its node's own cache")),
  ...sameSchemaFor(
    "no_cache pull",
    ignored("a build is made again only when what it reads has changed", false),
  ),
  ...sameSchemaFor(
    "tags labels",
    ignored("the image is kept in the cluster, under a name of its own"),
  ),
  platforms: ignored("it is built for the platforms of the nodes that run it"),
  network: ignored("a build is on Docker's default network", "default"),
  ...sameSchemaFor(
    "additional_contexts entitlements extra_hosts isolation shm_size ssh ulimits",
    ignored("a build has no such setting"),
  ),
  ...sameSchemaFor("privileged provenance sbom", ignored("a build has no such setting", false)),
});

export type BuildFields = Infer<typeof buildOptionsSchema>;

const buildSchema = transform(union("", string(""), buildOptionsSchema), (build): BuildFields =>
  typeof build === "string" ? { context: build } : build,
);

export const serviceSchema = object("", {
  image: string(""),
  build: buildSchema,
  [EXTENSION]: object("", { domain: named("", DOMAIN), port: port(""), verify: boolean("") }),
  pull_policy: string(""),
  extends: union(
    "",
    string(""),
    object("", { service: string(""), file: string("") }, ["service"]),
  ),
  profiles: strings(""),
  entrypoint: words,
  command: words,
  working_dir: string(""),
  environment: assignments,
  env_file: oneOrMore(
    union(
      "",
      string(""),
      object("", { path: string(""), required: boolean(""), format: enumOf("", ["raw"]) }, [
        "path",
      ]),
    ),
  ),
  annotations: assignments,

  ports: array("", union("", string(""), portSchema)),
  expose: strings(""),
  container_name: string(""),
  hostname: string(""),
  links: strings(""),
  extra_hosts: union("", strings(""), map("", oneOrMore(string("")))),
  network_mode: string(""),
  networks: namesOrMap(
    object("", {
      aliases: strings(""),
      ...sameSchemaFor(
        "ipv4_address ipv6_address link_local_ips mac_address",
        ignored("the node picks a task's address; reach it by name"),
      ),
      ...sameSchemaFor(
        "priority gw_priority interface_name driver_opts",
        ignored("a task has one network"),
      ),
    }),
  ),

  volumes: array("", union("", string(""), mountSchema)),
  tmpfs: oneOrMore(string("")),
  shm_size: size,
  secrets: array("", grantSchema),
  configs: array("", grantSchema),

  depends_on: namesOrMap(
    object("", {
      condition: enumOf("", [
        "service_started",
        "service_healthy",
        "service_completed_successfully",
      ]),
      required: boolean(""),
      restart: ignored("a service is not restarted along with what it depends on", false),
    }),
  ),
  healthcheck: object("", {
    test: union("", string(""), strings("")),
    interval: duration(""),
    timeout: duration(""),
    retries: count(""),
    start_period: duration(""),
    start_interval: ignored("checks are `interval` apart from the start"),
    disable: boolean(""),
  }),
  restart: string(""),
  stop_signal: string(""),
  stop_grace_period: duration(""),
  scale: count(""),
  deploy: deploySchema,
  cpus: quantity(""),
  mem_limit: size,
  mem_reservation: size,

  user: string(""),
  group_add: strings(""),
  cap_add: strings(""),
  cap_drop: strings(""),
  privileged: boolean(""),
  read_only: boolean(""),
  security_opt: strings(""),

  labels: assignments,
  label_file: oneOrMore(string("")),
  tty: boolean(""),
  stdin_open: boolean(""),
  init: boolean(""),
  pids_limit: integer(""),
  ulimits: ulimitsSchema,
  sysctls: assignments,
  devices: array("", union("", string(""), deviceSchema)),
  gpus: union("", enumOf("", ["all"]), array("", deviceRequestSchema)),
  dns: oneOrMore(string("")),
  dns_search: oneOrMore(string("")),
  dns_opt: strings(""),

  ...sameSchemaFor("device_cgroup_rules domainname", ignored(NO_SETTING)),
  ...sameSchemaFor(
    "pid ipc uts cgroup",
    ignored("a task shares no namespaces but the network", "private"),
  ),
  ...sameSchemaFor("pre_start post_start pre_stop", ignored("hooks are not run")),
  ...sameSchemaFor("oom_kill_disable use_api_socket", ignored(NO_SETTING, false)),
  ...sameSchemaFor(
    "blkio_config cgroup_parent cpu_count cpu_percent cpu_period cpu_rt_period cpu_rt_runtime cpu_shares cpuset",
    ignored(NO_SETTING),
  ),
  ...sameSchemaFor(
    "credential_spec develop external_links isolation mac_address mem_swappiness memswap_limit",
    ignored(NO_SETTING),
  ),
  ...sameSchemaFor("models oom_score_adj provider storage_opt", ignored(NO_SETTING)),
  attach: ignored("`run` shows every task's output", true),
  logging: ignored("the agent keeps and rotates logs itself"),
  platform: ignored("a node runs images of its own platform"),
  cpu_quota: unsafe("its CPU is not limited; use cpus"),
  runtime: unsafe("it runs under Docker's default runtime", "runc"),
  userns_mode: unsafe("it runs in the engine's user namespace", "host"),
  ...sameSchemaFor("volumes_from volume_driver", unsafe("what it writes there would not be kept")),
});

export type ServiceFields = Infer<typeof serviceSchema>;
export type LongPort = Infer<typeof portSchema>;
export type LongMount = Infer<typeof mountSchema>;
export type DeviceRequest = Infer<typeof deviceRequestSchema>;
