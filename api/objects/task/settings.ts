// The fields that tune the kernel and Docker for a container.

import { isIP } from "node:net";
import { problemIf } from "../../schema/field-error.ts";
import { absolutePath, argument, DNS_LABEL, named } from "../../schema/scalars.ts";
import {
  array,
  boolean,
  integer,
  map,
  object,
  refine,
  string,
  union,
} from "../../schema/schema.ts";

const ULIMITS =
  "core cpu data fsize locks memlock msgqueue nice nofile nproc rss rtprio rttime sigpending stack".split(
    " ",
  );

const limit = integer("", { minimum: -1 });

export const ulimitsSchema = refine(
  map(
    "By name, such as nofile: a number, or soft and hard. -1 is no limit. nice and rtprio need host access.",
    union("", limit, object("", { soft: limit, hard: limit }, ["soft", "hard"])),
  ),
  (limits) =>
    Object.entries(limits).flatMap(([name, value]) => {
      const { soft, hard } = softAndHard(value);
      return [
        ...problemIf(!ULIMITS.includes(name), [name], `is not one of ${ULIMITS.join(", ")}`),
        ...problemIf(
          hard >= 0 && (soft < 0 || soft > hard),
          [name, "soft"],
          "is above the hard limit",
        ),
      ];
    }),
);

export function softAndHard(value: number | { soft: number; hard: number }): {
  soft: number;
  hard: number;
} {
  return typeof value === "number" ? { soft: value, hard: value } : value;
}

/** By these an agent knows its containers. */
export function isOurLabel(key: string): boolean {
  return key.startsWith("orchctl.dev/");
}

export function isNetworkSysctl(name: string): boolean {
  return name.startsWith("net.");
}

export function sysctlProblem(name: string, hostNetwork: boolean): string | undefined {
  if (
    !/^(net\.[-\w.]+|fs\.mqueue\.\w+|kernel\.(sem|msg(max|mnb|mni)|shm(all|max|mni|_rmid_forced)))$/.test(
      name,
    )
  ) {
    return "would change the whole node; set it there";
  }
  return hostNetwork && isNetworkSysctl(name) ? "would change the node's own network" : undefined;
}

export const containerSettingFields = {
  init: boolean(
    "Whether Docker's init is PID 1. By default it is, unless the image's own entrypoint runs.",
  ),
  ulimits: ulimitsSchema,
  pidsLimit: integer("The most processes and threads that it may have.", { minimum: 1 }),
  containerLabels: refine(
    map("Docker labels, for other programs on its node.", argument("")),
    (labels) =>
      Object.keys(labels).flatMap((key) => problemIf(isOurLabel(key), [key], "is orchctl's own")),
  ),
  devices: array(
    "Devices of the node that it may use. Needs host access.",
    object(
      "",
      {
        hostPath: absolutePath("The device, or a folder of them."),
        containerPath: absolutePath("Where it appears. Defaults to the same path."),
        permissions: string("Some of r, w and m. Defaults to all three.", {
          pattern: "^[rwm]{1,3}$",
        }),
      },
      ["hostPath"],
    ),
  ),
};

const word = string("", { pattern: "^[-\\w.:]+$" });

export const taskSettingFields = {
  sysctls: map(
    "Kernel settings of its own network or IPC, such as net.core.somaxconn.",
    argument(""),
  ),
  gpus: union(
    "How many of a node's NVIDIA GPUs it has to itself, or All to share them. Needs host access.",
    integer("", { minimum: 1 }),
    refine(string(""), (value) => problemIf(value !== "All", [], "must be a number or All")),
  ),
  dnsConfig: object("How it looks up names from outside the cluster.", {
    nameservers: array(
      "Are asked in place of its node's.",
      refine(string(""), (address) => problemIf(isIP(address) === 0, [], "must be an IP address")),
    ),
    searches: array("Search domains, in place of its node's.", word),
    options: array("For resolv.conf, such as timeout:2.", word),
  }),
  sharedScopes: array(
    "More scopes like dnsScope, which Services of any project can join. Compose's external networks become these.",
    named("", DNS_LABEL),
  ),
};
