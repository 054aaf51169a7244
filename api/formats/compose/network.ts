import type { TaskSpec } from "../../objects/task/spec.ts";
import { DNS_NAME } from "../../schema/scalars.ts";
import { unlessEmpty } from "../manifest.ts";
import { slug } from "../names.ts";
import { exactNameOf } from "./file-schema.ts";
import { portsOf } from "./ports.ts";
import type { Project } from "./project.ts";
import type { ComposeService } from "./service.ts";

export function networkOf(service: ComposeService, project: Project): TaskSpec {
  const { fields } = service;
  const mode = fields.last("network_mode");
  const hostNetwork = mode?.value === "host";
  if (mode !== undefined && !/^(host|bridge|default|)$/.test(mode.value)) {
    mode.location.warnGravely(
      "is not honoured: it would have an address of its own on the cluster's network",
    );
  }
  if (hostNetwork) fields.last("ports")?.location.warn("has no effect on the host's network");
  return {
    hostNetwork: hostNetwork || undefined,
    ports: hostNetwork ? undefined : unlessEmpty(portsOf(service)),
    hostname: hostnameOf(service),
    hostAliases: unlessEmpty(extraHostsOf(service)),
    dnsScope: project.name,
    sharedScopes: unlessEmpty(sharedNetworksOf(service, project)),
  };
}

/** The networks that other projects can join too: external ones, and those with a name of their own. */
export function sharedNetworksOf({ fields }: ComposeService, { top }: Project): string[] {
  if (fields.get("network_mode") !== undefined) return [];
  const joined = Array.from(fields.entries("networks").keys());
  const declared = top.get("networks");
  return (joined.length > 0 ? joined : ["default"])
    .flatMap((key) => exactNameOf(key, declared?.[key]) ?? [])
    .map((name) => slug(name, 63));
}

function hostnameOf({ fields }: ComposeService): string | undefined {
  const given = fields.last("hostname");
  if (!given?.value || DNS_NAME.allows(given.value)) return given?.value || undefined;
  given.location.warn(`is only a name for others to reach it by: a host name is ${DNS_NAME.wants}`);
  return undefined;
}

function extraHostsOf({ fields }: ComposeService): NonNullable<TaskSpec["hostAliases"]> {
  return fields.every("extra_hosts").flatMap(({ value, location }) => {
    const lines = Array.isArray(value)
      ? value
      : Object.entries(value).flatMap(([name, ips]) => ips.map((ip) => `${name}=${ip}`));
    return lines.map((line, i) => {
      const [, name, ip] = /^([^=:]+)[=:]\[?([^[\]]+)\]?$/.exec(line) ?? [];
      if (name === undefined || ip === undefined) {
        throw location.at(i).refusal("must be NAME=ADDRESS");
      }
      return { ip, hostnames: [name] };
    });
  });
}

/** Every name that the project's services can reach each service by. */
export function aliasesIn({ services }: Project): Map<string, Set<string>> {
  const aliases = new Map<string, Set<string>>();
  for (const { name, fields } of services.values()) {
    const onNetworks = Array.from(fields.entries("networks").values()).flatMap(
      ({ value }) => value?.aliases ?? [],
    );
    const names = [name, fields.get("container_name"), fields.get("hostname"), ...onNetworks];
    aliases.set(name, new Set(names.flatMap((each) => each || [])));
  }
  for (const { fields } of services.values()) {
    for (const { value } of fields.items("links")) {
      const [target = "", alias = target] = value.split(":");
      aliases.get(target)?.add(alias);
    }
  }
  return aliases;
}
