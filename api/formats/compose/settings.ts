// What a service asks of the kernel and of Docker, beyond its process and its rights.

import { mapValues } from "../../../system/json.ts";
import type { Container } from "../../objects/task/container.ts";
import { isOurLabel, sysctlProblem } from "../../objects/task/settings.ts";
import type { TaskSpec } from "../../objects/task/spec.ts";
import type { FieldLocation } from "../field-location.ts";
import { unlessEmpty } from "../manifest.ts";
import { lastOfEach } from "./layers.ts";
import type { Project } from "./project.ts";
import type { ComposeService } from "./service.ts";
import type { DeviceRequest } from "./service-schema.ts";

export function settingsOf(service: ComposeService, project: Project): Container {
  const { fields } = service;
  const pids = fields.get("deploy")?.resources?.limits?.pids ?? fields.get("pids_limit") ?? 0;
  return {
    init: fields.get("init"),
    pidsLimit: pids > 0 ? pids : undefined,
    // A later file replaces a limit whole.
    ulimits: unlessEmpty(
      Object.fromEntries(fields.every("ulimits").flatMap(({ value }) => Object.entries(value))),
    ),
    containerLabels: unlessEmpty(labelsOf(service, project)),
    devices: unlessEmpty(devicesOf(service)),
  };
}

/** What only a task as a whole has. */
export function taskSettingsOf(service: ComposeService): TaskSpec {
  const { fields } = service;
  const listed = (key: "dns" | "dns_search" | "dns_opt"): string[] | undefined =>
    unlessEmpty(
      Array.from(new Set(fields.items(key).map(({ value }) => value))).filter(
        (each) => each !== "" && each !== ".",
      ),
    );
  return {
    tty: fields.get("tty") || undefined,
    stdin: fields.get("stdin_open") || undefined,
    sysctls: unlessEmpty(sysctlsOf(service)),
    dnsConfig: unlessEmpty({
      nameservers: listed("dns"),
      searches: listed("dns_search"),
      options: listed("dns_opt"),
    }),
    gpus: gpusOf(service),
  };
}

function labelsOf({ fields }: ComposeService, { loader }: Project): Record<string, string> {
  const fromFiles = fields.items("label_file").flatMap(({ value, location, scope }) => {
    const file = loader.pathOf(value, scope);
    const found = loader.envFile(file, scope.lookUp);
    if (found === undefined) throw location.refusal(`there is no file ${file}`);
    return Array.from(found);
  });
  const labels = {
    ...Object.fromEntries(fromFiles),
    ...mapValues(fields.get("labels") ?? {}, (value) => value ?? ""),
  };
  const ours = Object.keys(labels).find(isOurLabel);
  if (ours !== undefined) throw fields.locationOf("labels").refusal(`${ours} is orchctl's own`);
  return labels;
}

function sysctlsOf({ fields }: ComposeService): Record<string, string> {
  const hostNetwork = fields.get("network_mode") === "host";
  const usable = Array.from(fields.entries("sysctls")).filter(([name, { location }]) => {
    const problem = sysctlProblem(name, hostNetwork);
    if (problem !== undefined) location.warn(`is not honoured: it ${problem}`);
    return problem === undefined;
  });
  return Object.fromEntries(usable.map(([name, { value }]) => [name, value ?? ""]));
}

/** `HOST[:CONTAINER][:PERMISSIONS]` */
function devicesOf({ fields }: ComposeService): NonNullable<Container["devices"]> {
  const devices = fields.items("devices").flatMap(({ value, location }) => {
    const [source = "", ...rest] = typeof value === "string" ? value.split(":") : [value.source];
    if (!source.startsWith("/")) {
      location.warn("is not honoured: give a device's path, or ask for gpus");
      return [];
    }
    const { target, permissions } =
      typeof value === "string"
        ? {
            target: rest.find((part) => part.startsWith("/")),
            permissions: rest.find((part) => !part.startsWith("/")),
          }
        : value;
    return [{ hostPath: source, containerPath: target, permissions }];
  });
  return lastOfEach(devices, ({ hostPath, containerPath }) => containerPath ?? hostPath);
}

function gpusOf({ fields }: ComposeService): TaskSpec["gpus"] {
  const direct = fields.last("gpus");
  if (direct !== undefined) {
    return typeof direct.value === "string" ? "All" : countOf(direct.value, direct.location);
  }
  const path = ["deploy", "resources", "reservations", "devices"];
  const { devices = [] } = fields.get("deploy")?.resources?.reservations ?? {};
  return countOf(devices, fields.locationOf(...path));
}

function countOf(requests: readonly DeviceRequest[], location: FieldLocation): TaskSpec["gpus"] {
  const counts = requests.flatMap(
    ({ driver = "nvidia", capabilities, count, device_ids: ids }, i) => {
      if (driver !== "nvidia" || capabilities?.includes("tpu")) {
        location
          .at(i)
          .warn("is not honoured: only NVIDIA's GPUs are counted; use devices for others");
        return [];
      }
      if (ids !== undefined) {
        location.at(i, "device_ids").warn("is only counted: the scheduler picks the GPUs");
      }
      return [ids?.length ?? Number(count)];
    },
  );
  return counts.every((count) => count >= 0)
    ? counts.reduce((sum, count) => sum + count, 0) || undefined
    : "All";
}
