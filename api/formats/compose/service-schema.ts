import { absolutePath, duration, fileMode, port, quantity } from "../../schema/scalars.ts";
import {
  choice,
  count,
  either,
  flag,
  type Infer,
  list,
  map,
  object,
  text,
  texts,
} from "../../schema/schema.ts";
import { alike, ignored, unsafe } from "../losses.ts";
import { assignments, namesOrMap, oneOrMore, size, words } from "./shapes.ts";

const NO_SETTING = "a task has no such setting";
const NOT_DOCKER_LABELS = ignored("containers get no Docker labels but orchctl's own");

const portSchema = object(
  "",
  {
    target: port(""),
    published: text(""),
    host_ip: text(""),
    protocol: text(""),
    name: text(""),
    app_protocol: text(""),
    mode: choice("", ["host", "ingress"]),
  },
  ["target"],
);

const mountSchema = object(
  "",
  {
    type: choice("", ["volume", "bind", "tmpfs"]),
    source: text(""),
    target: absolutePath(""),
    read_only: flag(""),
    consistency: text(""),
    bind: object("", {
      create_host_path: flag(""),
      propagation: ignored("mounts are private", "rprivate", "private"),
      recursive: ignored("binds are recursive", "enabled"),
      selinux: ignored("files are not relabelled for SELinux"),
    }),
    volume: object("", { nocopy: flag(""), subpath: text(""), labels: NOT_DOCKER_LABELS }),
    tmpfs: object("", { size, mode: ignored("a tmpfs has mode 1777", 0o1777, 1777) }),
  },
  ["target"],
);

const grantSchema = either(
  "",
  text(""),
  object(
    "",
    {
      source: text(""),
      target: text(""),
      mode: fileMode(""),
      ...alike("uid gid", ignored("the file belongs to the agent's user", 0)),
    },
    ["source"],
  ),
);

const amountsSchema = object("", {
  cpus: quantity(""),
  memory: size,
  pids: unsafe("the number of processes is not limited"),
  ...alike("devices generic_resources", ignored("tasks are given no devices")),
});

const deploySchema = object("", {
  mode: choice("", ["replicated", "global"]),
  replicas: count(""),
  resources: object("", { limits: amountsSchema, reservations: amountsSchema }),
  restart_policy: object("", {
    condition: choice("", ["none", "on-failure", "any"]),
    delay: duration(""),
    max_attempts: count(""),
    window: duration(""),
  }),
  placement: object("", {
    constraints: texts(""),
    ...alike("preferences max_replicas_per_node", ignored("replicas are spread over the nodes")),
  }),
  update_config: object("", {
    parallelism: count(""),
    order: choice("", ["stop-first", "start-first"]),
    failure_action: ignored("a failed rollout is rolled back", "rollback"),
    ...alike("delay monitor max_failure_ratio", ignored("a rollout is paced by readiness")),
  }),
  rollback_config: ignored("a rollback goes at the pace of an update"),
  endpoint_mode: ignored("a service's name gives its tasks' own addresses", "dnsrr"),
  labels: NOT_DOCKER_LABELS,
});

export const serviceSchema = object("", {
  image: text(""),
  build: ignored("orchctl builds nothing, and runs the image as it finds it"),
  pull_policy: text(""),
  extends: either("", text(""), object("", { service: text(""), file: text("") }, ["service"])),
  profiles: texts(""),
  entrypoint: words,
  command: words,
  working_dir: text(""),
  environment: assignments,
  env_file: oneOrMore(
    either(
      "",
      text(""),
      object("", { path: text(""), required: flag(""), format: choice("", ["raw"]) }, ["path"]),
    ),
  ),
  annotations: assignments,

  ports: list("", either("", text(""), portSchema)),
  expose: texts(""),
  container_name: text(""),
  hostname: text(""),
  links: texts(""),
  extra_hosts: either("", texts(""), map("", oneOrMore(text("")))),
  network_mode: text(""),
  networks: namesOrMap(
    object("", {
      aliases: texts(""),
      ...alike(
        "ipv4_address ipv6_address link_local_ips mac_address",
        ignored("the node picks a task's address; reach it by name"),
      ),
      ...alike(
        "priority gw_priority interface_name driver_opts",
        ignored("a task has one network"),
      ),
    }),
  ),

  volumes: list("", either("", text(""), mountSchema)),
  tmpfs: oneOrMore(text("")),
  shm_size: size,
  secrets: list("", grantSchema),
  configs: list("", grantSchema),

  depends_on: namesOrMap(
    object("", {
      condition: choice("", [
        "service_started",
        "service_healthy",
        "service_completed_successfully",
      ]),
      required: flag(""),
      restart: ignored("a service is not restarted along with what it depends on", false),
    }),
  ),
  healthcheck: object("", {
    test: either("", text(""), texts("")),
    interval: duration(""),
    timeout: duration(""),
    retries: count(""),
    start_period: duration(""),
    start_interval: ignored("checks are `interval` apart from the start"),
    disable: flag(""),
  }),
  restart: text(""),
  stop_signal: text(""),
  stop_grace_period: duration(""),
  scale: count(""),
  deploy: deploySchema,
  cpus: quantity(""),
  mem_limit: size,
  mem_reservation: size,

  user: text(""),
  group_add: texts(""),
  cap_add: texts(""),
  cap_drop: texts(""),
  privileged: flag(""),
  read_only: flag(""),
  security_opt: texts(""),

  ...alike("labels label_file", NOT_DOCKER_LABELS),
  ...alike("tty stdin_open", ignored("a task has no terminal or input; use orchctl exec", false)),
  ...alike("devices device_cgroup_rules gpus", ignored("tasks are given no devices")),
  ...alike("dns dns_opt dns_search domainname", ignored("tasks use the cluster's DNS")),
  ...alike("pid ipc uts cgroup", ignored("a task shares no namespaces but the network", "private")),
  ...alike("post_start pre_stop", ignored("hooks are not run")),
  ...alike("init oom_kill_disable use_api_socket", ignored(NO_SETTING, false)),
  ...alike(
    "blkio_config cgroup_parent cpu_count cpu_percent cpu_period cpu_rt_period cpu_rt_runtime cpu_shares cpuset",
    ignored(NO_SETTING),
  ),
  ...alike(
    "credential_spec develop external_links isolation mac_address mem_swappiness memswap_limit",
    ignored(NO_SETTING),
  ),
  ...alike("models oom_score_adj provider storage_opt sysctls ulimits", ignored(NO_SETTING)),
  attach: ignored("`run` shows every task's output", true),
  logging: ignored("the agent keeps and rotates logs itself"),
  platform: ignored("a node runs images of its own platform"),
  cpu_quota: unsafe("its CPU is not limited; use cpus"),
  pids_limit: unsafe("the number of processes is not limited", -1),
  runtime: unsafe("it runs under Docker's default runtime", "runc"),
  userns_mode: unsafe("it runs in the engine's user namespace", "host"),
  ...alike("volumes_from volume_driver", unsafe("what it writes there would not be kept")),
});

export type ServiceFields = Infer<typeof serviceSchema>;
export type LongPort = Infer<typeof portSchema>;
export type LongMount = Infer<typeof mountSchema>;
