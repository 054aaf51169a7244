// A service with `network_mode: service:NAME` becomes a sidecar of that one, which is how containers share a network here.

import { didYouMean } from "../../schema/field-error.ts";
import type { ComposeService } from "./service.ts";
import type { ServiceFields } from "./service-schema.ts";

/** What only a task's main container has. */
const NOT_FOR_SIDECARS: (keyof ServiceFields)[] = [
  "healthcheck",
  "tty",
  "stdin_open",
  "gpus",
  "sysctls",
  "stop_grace_period",
  "scale",
  "ports",
  "expose",
  "dns",
  "extra_hosts",
];

/** Moves each such service out of `services`, and into the `sidecars` of the one whose network it uses. */
export function gatherSidecars(services: Map<string, ComposeService>): void {
  const all = new Map(services);
  for (const service of all.values()) {
    const mode = service.fields.last("network_mode");
    const [, name] = /^service:(.*)$/.exec(mode?.value ?? "") ?? [];
    if (mode === undefined || name === undefined) continue;
    const main = all.get(name);
    if (main === undefined || main === service) {
      throw mode.location.refusal(
        `there is no other service "${name}"${didYouMean(name, Array.from(all.keys()))}`,
      );
    }
    if (main.fields.get("network_mode")?.startsWith("service:") || isAwaited(service, all)) {
      continue;
    }
    services.delete(service.name);
    main.sidecars.push(service);
    for (const field of NOT_FOR_SIDECARS) {
      service.fields
        .last(field)
        ?.location.warn(
          `is not honoured: this service is a sidecar of "${name}", whose own applies`,
        );
    }
    const wait = service.fields.entries("depends_on").get(name);
    if (wait?.value?.condition === "service_healthy") {
      wait.location.warnGravely(
        `is not honoured: as a sidecar it starts with "${name}", and could send traffic before that is healthy`,
      );
    }
  }
}

/** A sidecar is restarted when it exits, so one that has to end cannot be one. */
function isAwaited({ name }: ComposeService, all: ReadonlyMap<string, ComposeService>): boolean {
  return Array.from(all.values()).some(
    ({ fields }) =>
      fields.entries("depends_on").get(name)?.value?.condition === "service_completed_successfully",
  );
}
