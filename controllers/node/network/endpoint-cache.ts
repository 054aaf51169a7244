import { isIPv4 } from "node:net";
import type { Informer } from "../../../api/client/informer.ts";
import {
  type EndpointAddress,
  type EndpointSet,
  Endpoints,
} from "../../../api/objects/endpoints.ts";
import type { Ref } from "../../../api/objects/meta.ts";
import {
  listsNoPorts,
  nodePortsOf,
  selects,
  type Service,
  type ServicePort,
  Services,
} from "../../../api/objects/service.ts";
import type { Task } from "../../../api/objects/task.ts";
import { Annotation, Label } from "../../../api/objects/well-known.ts";
import { type Context, informerOf } from "../../loop/context.ts";
import { DOMAIN } from "../dns/zone.ts";
import type { Route, StableAddress } from "./rules.ts";

export interface Target extends EndpointAddress {
  port: number;
}

export type ServiceRoute = Omit<Route, "targets"> & { targets: Target[] };

/** How long after leaving the routes a task may still be sent traffic by a node that lags. */
const LATELY_MS = 10_000;

/** Every name that a Service answers to, in full. */
export function namesOf({ metadata: { name, namespace, labels, annotations } }: Service): string[] {
  const project = labels?.[Label.project];
  const aliases =
    project === undefined ? [] : (annotations?.[Annotation.aliases]?.split(",") ?? []);
  const shared = annotations?.[Annotation.sharedScopes]?.split(",");
  return [
    `${name}.${namespace}.svc.${DOMAIN}`,
    ...domainsOf(namespace, project, shared).flatMap((domain) =>
      aliases.map((alias) => `${alias.trim().toLowerCase()}.${domain}`),
    ),
  ];
}

function domainsOf(
  namespace: string | undefined,
  project: string | undefined,
  shared: readonly string[] = [],
): string[] {
  return [
    ...(project === undefined ? [] : [`${project}.${namespace}.project.${DOMAIN}`]),
    ...shared.map((scope) => `${scope}.${namespace}.shared.${DOMAIN}`),
  ];
}

/** The domains that turn a task's short names into full ones. */
export function searchDomainsOf({ metadata: { namespace }, spec }: Task): string[] {
  return [
    ...domainsOf(namespace, spec.dnsScope, spec.sharedScopes),
    `${namespace}.svc.${DOMAIN}`,
    `svc.${DOMAIN}`,
  ];
}

/** The cluster's Services, and where each sends its traffic. */
export class EndpointCache {
  readonly services: Informer<Service>;
  readonly endpoints: Informer<EndpointSet>;
  readonly #context: Context;
  readonly #serving: (taskUid: string) => ReadonlySet<EndpointSet>;
  /** When each task of the last few seconds left the routes, oldest first. */
  readonly #left = new Map<string, number>();

  constructor(context: Context) {
    const uidsIn = (set: EndpointSet | undefined): string[] =>
      (set?.subsets ?? []).flatMap(({ addresses = [] }) =>
        addresses.flatMap(({ targetRef }) => targetRef?.["uid"] ?? []),
      );
    this.#context = context;
    this.services = informerOf(context, Services);
    this.endpoints = informerOf(context, Endpoints);
    this.#serving = this.endpoints.index(uidsIn);
    this.endpoints.onChange((_, before) => {
      const now = context.clock.now();
      for (const [uid, at] of this.#left) if (now - at > LATELY_MS) this.#left.delete(uid);
      for (const uid of uidsIn(before)) if (this.#serving(uid).size === 0) this.#left.set(uid, now);
    });
  }

  isRouted(taskUid: string): boolean {
    return this.#serving(taskUid).size > 0;
  }

  hasServed(taskUid: string): boolean {
    return (
      this.isRouted(taskUid) ||
      this.#context.clock.now() - (this.#left.get(taskUid) ?? -Infinity) < LATELY_MS
    );
  }

  hasOtherEndpoints(task: Task): boolean {
    return this.services
      .list()
      .some((service) => selects(service, task) && this.addressesOf(service.metadata).length > 0);
  }

  addressesOf(service: Ref): EndpointAddress[] {
    return (this.endpoints.get(service)?.subsets ?? []).flatMap(({ addresses = [] }) => addresses);
  }

  targetsOf(service: Ref, { name = "" }: ServicePort): Target[] {
    return (this.endpoints.get(service)?.subsets ?? []).flatMap(
      ({ addresses = [], ports = [] }) => {
        const port = ports.find((each) => (each.name ?? "") === name)?.port;
        return port === undefined ? [] : addresses.map((address) => ({ ...address, port }));
      },
    );
  }

  /** The ready tasks behind a port of a Service, even one that lists no ports. */
  readyTargetsOf(service: Service, port: ServicePort): Target[] {
    const targets = listsNoPorts(service)
      ? this.addressesOf(service.metadata).map((address) => ({ ...address, port: port.port }))
      : this.targetsOf(service.metadata, port);
    return targets.filter(({ notReady }) => notReady !== true);
  }

  routes(): ServiceRoute[] {
    return this.services
      .list()
      .filter(({ spec }) => isIPv4(spec.clusterIP ?? ""))
      .flatMap((service) =>
        (service.spec.ports ?? []).map((port) => ({
          protocol: port.protocol === "UDP" ? "udp" : "tcp",
          clusterIP: service.spec.clusterIP ?? "",
          port: port.port,
          nodePorts: nodePortsOf(service, port),
          sticky: service.spec.sessionAffinity === "ClientIP",
          isLocal: service.spec.externalTrafficPolicy === "Local",
          targets: this.targetsOf(service.metadata, port),
        })),
      );
  }

  stableAddresses(): StableAddress[] {
    return this.services
      .list()
      .flatMap(({ metadata, spec: { stableIP = "" } }) =>
        isIPv4(stableIP)
          ? [{ ip: stableIP, targets: this.addressesOf(metadata).map(({ ip }) => ip) }]
          : [],
      );
  }

  /** The names that Docker has to answer with this task's address, where the agent answers none. */
  aliasesOf(task: Task): string[] {
    const { hostname } = task.spec;
    const names = this.services
      .list()
      .filter((service) => selects(service, task))
      .flatMap(namesOf);
    const full =
      hostname === undefined ? names : names.flatMap((name) => [name, `${hostname}.${name}`]);
    return [...new Set(full.flatMap((name) => [name, name.replace(`.svc.${DOMAIN}`, "")]))];
  }
}
