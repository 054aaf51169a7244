import { addressIn, overlap, parseRange } from "../../../system/ipv4.ts";
import { claimsOf, portName } from "../../objects/claims.ts";
import { isKind, type Kind, resourceOf } from "../../objects/definition.ts";
import { Ingresses } from "../../objects/ingress.ts";
import type { ApiObject } from "../../objects/meta.ts";
import { type Node, Nodes } from "../../objects/node.ts";
import { DNS_OFFSET, type Service, Services } from "../../objects/service.ts";
import { duplicates, type FieldError, problemIf } from "../../schema/field-error.ts";
import { ApiError } from "../../wire/status.ts";
import type { Core } from "../core.ts";
import { CLAIMING_KINDS, claimsOfOthers, heldBy } from "./claiming.ts";
import { refuseIf } from "./prepare.ts";

const NODE_PORTS = { first: 30_000, size: 2768 };
const SUBNET_SIZE = 256;

/** Whether it claims something that only one may have. */
export function needsAllocation(object: ApiObject): boolean {
  return (
    [Services, Nodes, Ingresses].some((kind) => isKind<ApiObject>(kind, { ...object })) ||
    heldBy(object).length > 0
  );
}

/** The resources among which claims can collide. */
export const ALLOCATING_RESOURCES: readonly string[] = [Nodes, ...CLAIMING_KINDS].map(resourceOf);

function others<T extends ApiObject>({ cache }: Core, kind: Kind<T>, self: T): T[] {
  return cache.list(kind).filter(({ metadata }) => metadata.uid !== self.metadata.uid);
}

/** Each number below `size` once, starting from one that depends on the object. */
function* indexesFor(self: ApiObject, size: number): Iterable<number> {
  const start = Number.parseInt(self.metadata.uid.slice(0, 8), 16);
  for (let i = 0; i < size; i++) yield (start + i) % size;
}

function firstFree<T>(
  self: ApiObject,
  size: number,
  choice: (index: number) => T,
  taken: (candidate: T) => boolean,
): T | undefined {
  for (const index of indexesFor(self, size)) {
    const candidate = choice(index);
    if (!taken(candidate)) return candidate;
  }
  return undefined;
}

/** Gives a Service its node ports, keeping those that it already has. */
export function withNodePorts(core: Core, service: Service, old: Service | undefined): Service {
  const { type, ports: given = [] } = service.spec;
  const exposed = type === "NodePort" || type === "LoadBalancer";
  const earlier = new Map(
    old?.spec.ports?.map(({ port, protocol, nodePort }) => [portName(port, protocol), nodePort]),
  );
  const kept = given.map(
    ({ port, protocol, nodePort }) => nodePort ?? earlier.get(portName(port, protocol)),
  );
  const free = freeNodePorts(core, service, new Set(kept));

  const problems: FieldError[] = [];
  const ports = service.spec.ports?.map((port, i) => {
    const nodePort = type === "NodePort" ? (kept[i] ?? free.next().value) : kept[i];
    if (!exposed && port.nodePort !== undefined && (old === undefined || old.spec.type === type)) {
      problems.push({
        path: ["spec", "ports", i, "nodePort"],
        message: "needs type NodePort or LoadBalancer",
      });
    }
    if (type === "NodePort" && nodePort === undefined) {
      problems.push({ path: ["spec", "ports", i], message: "no node port is free" });
    }
    return { ...port, nodePort: exposed ? nodePort : undefined };
  });
  const allocated = { ...service, spec: { ...service.spec, ports } };
  const claims = claimsOf(allocated);
  const repeats = duplicates(
    claims,
    ({ what }) => what,
    (i) => claims[i]?.path ?? [],
  );
  refuseIf(Services, service, [...problems, ...repeats]);
  return allocated;
}

function* freeNodePorts(
  core: Core,
  service: Service,
  own: ReadonlySet<number | undefined>,
): Generator<number, undefined> {
  const taken = claimsOfOthers(core, service);
  for (const index of indexesFor(service, NODE_PORTS.size)) {
    const port = NODE_PORTS.first + index;
    if (!own.has(port) && !taken.has(portName(port, "TCP")) && !taken.has(portName(port, "UDP"))) {
      yield port;
    }
  }
}

/** Gives a Service its address, keeping the one that it already has. */
export function withAddress(core: Core, service: Service, old: Service | undefined): Service {
  const { serviceCidr } = core.record;
  const addresses = new Set([
    ...others(core, Services, service).flatMap(({ spec }) => [spec.clusterIP, spec.stableIP]),
    addressIn(serviceCidr, DNS_OFFSET),
  ]);
  const { type, clusterIP: asked } = service.spec;
  const isUnusable =
    asked !== undefined &&
    asked !== "None" &&
    (addresses.has(asked) || !overlap(serviceCidr, asked));
  refuseIf(
    Services,
    service,
    problemIf(isUnusable, ["spec", "clusterIP"], `must be a free address in ${serviceCidr}`),
  );

  const allocate = (): string => {
    const size = parseRange(serviceCidr).size - 2;
    const free = firstFree(
      service,
      size,
      (n) => addressIn(serviceCidr, n + 1),
      (address) => addresses.has(address),
    );
    if (free !== undefined) return free;
    throw new ApiError("Conflict", `every address in the service range ${serviceCidr} is taken`);
  };
  const clusterIP =
    type === "ExternalName" ? undefined : (asked ?? old?.spec.clusterIP ?? allocate());
  const stableIP = service.spec.allPorts ? (old?.spec.stableIP ?? allocate()) : undefined;
  return { ...service, spec: { ...service.spec, clusterIP, stableIP } };
}

/** Gives a Node its /24. With none left it has no subnet, and its agent says so. */
export function withSubnet(core: Core, node: Node, old: Node | undefined): Node {
  const { clusterCidr, serviceCidr } = core.record;
  const taken = new Set(others(core, Nodes, node).map(({ spec }) => spec?.podCIDR));
  const podCIDR =
    old?.spec?.podCIDR ??
    firstFree(
      node,
      parseRange(clusterCidr).size / SUBNET_SIZE,
      (n) => `${addressIn(clusterCidr, n * SUBNET_SIZE)}/24`,
      (subnet) => taken.has(subnet),
    );
  return {
    ...node,
    spec: { ...node.spec, podCIDR, clusterCIDR: clusterCidr, serviceCIDR: serviceCidr },
  };
}
