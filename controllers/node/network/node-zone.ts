import { isIPv4 } from "node:net";
import { selects, type Service } from "../../../api/objects/service.ts";
import { DEFAULT_PROTOCOL } from "../../../api/objects/task/container.ts";
import { Zone, type ZoneData, type ZoneService } from "../dns/zone.ts";
import { type Assignment, isLive } from "../state/assignment.ts";
import type { AssignmentStore } from "../state/assignment-store.ts";
import { type EndpointCache, namesOf } from "./endpoint-cache.ts";

/** The cluster's names as this node answers them. They are worked out when asked for. */
export class NodeZone {
  readonly #endpoints: EndpointCache;
  readonly #assignments: AssignmentStore;
  #zone: Zone | undefined;

  constructor(endpoints: EndpointCache, assignments: AssignmentStore) {
    this.#endpoints = endpoints;
    this.#assignments = assignments;
    const forget = (): void => (this.#zone = undefined);
    endpoints.services.onChange(forget);
    endpoints.endpoints.onChange(forget);
    assignments.onChange(forget);
  }

  /** Undefined until the Services are known. */
  readonly current = (): Zone | undefined =>
    this.#endpoints.services.synced ? (this.#zone ??= new Zone(this.data())) : undefined;

  data(): ZoneData {
    const live = this.#assignments.list().filter(isLive);
    const services = this.#endpoints.services.list().map((each) => this.#entryFor(each, live));
    const isAnyStarting = services.some(({ members }) => members?.isStarting);
    return { services, running: isAnyStarting ? live.flatMap(addressesOf) : [] };
  }

  #entryFor(service: Service, live: readonly Assignment[]): ZoneService {
    const { metadata, spec } = service;
    const { clusterIP = "", stableIP = clusterIP } = spec;
    const address = isIPv4(stableIP) ? stableIP : undefined;
    const own =
      spec.stableIP === undefined ? [] : live.filter(({ task }) => selects(service, task));
    return {
      names: namesOf(service),
      address,
      alias: spec.externalName,
      tasks: this.#endpoints.addressesOf(metadata).map(({ ip, hostname }) => ({ ip, hostname })),
      ports: (spec.ports ?? []).map((port) => ({
        name: port.name ?? "",
        protocol: (port.protocol ?? DEFAULT_PROTOCOL).toLowerCase(),
        // Clients of a headless Service connect to its tasks themselves.
        port:
          (address === clusterIP
            ? undefined
            : this.#endpoints.targetsOf(metadata, port)[0]?.port) ?? port.port,
      })),
      members:
        own.length === 0
          ? undefined
          : {
              addresses: own.flatMap(addressesOf),
              isStarting: own.some(({ attempt }) => attempt.state === "starting"),
            },
    };
  }
}

function addressesOf({ attempt }: Assignment): string[] {
  const address = attempt.state === "running" ? attempt.placed.address : undefined;
  return address === undefined ? [] : [address];
}
