import type { TaskSpec } from "../../objects/task/spec.ts";
import { DNS_NAME } from "../../schema/scalars.ts";
import { unlessEmpty } from "../manifest.ts";
import { portsOf } from "./ports.ts";
import type { Project, ComposeService } from "./project.ts";
import { declarationOf } from "./stores.ts";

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
  };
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

/** All tasks share one network, which is a loss only where the file keeps two services apart. */
export function reportNetworks({ services, top }: Project): void {
  const declared = top.entries("networks");
  const groups = new Map<string, { service: ComposeService; networks: string[] }>();
  for (const service of services.values()) {
    const joined = service.fields.entries("networks");
    for (const [name, { location }] of joined) {
      if (name !== "default") declarationOf("networks", declared, { value: name, location });
    }
    const networks = joined.size === 0 ? ["default"] : Array.from(joined.keys()).toSorted();
    if (service.fields.get("network_mode") === undefined) {
      groups.set(networks.join(), { service, networks });
    }
  }
  for (const { value, location } of declared.values()) {
    if (value?.external) {
      location
        .at("external")
        .warn("is not honoured: another project's services are called PROJECT-SERVICE");
    }
  }
  for (const { service, networks } of groups.values()) {
    const stranger = Array.from(groups.values()).find(
      (other) => !other.networks.some((name) => networks.includes(name)),
    );
    if (stranger === undefined) continue;
    top
      .locationOf("networks")
      .warnGravely(
        `are not kept apart: ${service.name} and ${stranger.service.name} share none, but could reach each other`,
      );
    return;
  }
}
