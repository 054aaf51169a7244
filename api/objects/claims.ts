// What only one holder may have: a port of the nodes, or a host name. The server checks each write
// against all that is claimed, and `apply` checks a file's objects against each other.

import type { FieldError, Path } from "../schema/field-error.ts";
import { isKind } from "./definition.ts";
import { hostsOf, type Ingress, Ingresses, servesAnyHost, tlsEntriesOf } from "./ingress.ts";
import { type ApiObject, keyOf } from "./meta.ts";
import { type Node, PORT_USERS, type ReservedPort } from "./node.ts";
import { nodePortsOf, Services } from "./service.ts";
import { Tasks } from "./task.ts";
import { hostPortsOf } from "./task/accessors.ts";
import { DEFAULT_PROTOCOL } from "./task/container.ts";
import { VXLAN_PORT } from "./well-known.ts";
import { taskSpecOf } from "./workloads.ts";

export interface Claim {
  /** Such as `port 80/TCP`, `host shop.example.com` or `host *.example.com`. */
  what: string;
  /** Such as `Service default/web`. */
  holder: string;
  /**
   * Claims of one group do not clash. Tasks' ports are kept apart by the scheduler, and a host name
   * belongs to a whole namespace.
   */
  group: string;
  path: Path;
}

const ANY_HOST = "every host that no rule names";
const TASKS = "tasks";

export function portName(port: number | string, protocol: string = DEFAULT_PROTOCOL): string {
  return `port ${port}/${protocol}`;
}

/** Each of an object's claims, as far as the object itself says. */
export function claimsOf(object: ApiObject): Claim[] {
  const holder = `${object.kind} ${keyOf(object.metadata)}`;
  if (isKind(Services, object)) {
    return (object.spec.ports ?? []).flatMap((port, i) =>
      nodePortsOf(object, port).map((number) => ({
        what: portName(number, port.protocol),
        holder,
        group: holder,
        path: ["spec", "ports", i],
      })),
    );
  }
  if (isKind(Ingresses, object)) {
    const group = `namespace ${object.metadata.namespace}`;
    const hosts = hostsOf(object).map((host) => `host ${host}`);
    return Array.from(new Set(servesAnyHost(object) ? [...hosts, ANY_HOST] : hosts), (what) => ({
      what,
      holder,
      group,
      path: ["spec"],
    }));
  }
  const spec = taskSpecOf(object);
  return (spec === undefined ? [] : hostPortsOf(spec)).map((taken) => {
    const [protocol, port = ""] = taken.split("/");
    const path =
      object.kind === Tasks.kind ? ["spec", "ports"] : ["spec", "template", "spec", "ports"];
    return { what: portName(port, protocol), holder, group: TASKS, path };
  });
}

/** What the agents of the first release use unless told otherwise. They do not report it. */
const USUAL_PORTS: ReservedPort[] = [
  { port: 80, protocol: "TCP", use: "IngressHTTP" },
  { port: 443, protocol: "TCP", use: "IngressHTTPS" },
  { port: VXLAN_PORT, protocol: "UDP", use: "Tunnel" },
];

/** The ports that orchctl itself uses on a node, or will once there is an Ingress. */
export function ownPortsOf(node: Node): ReservedPort[] {
  return (node.status.reservedPorts ?? USUAL_PORTS).filter(({ use }) => use !== "Host");
}

export function claimOn({ port, protocol, use }: ReservedPort): Claim {
  return {
    what: portName(port, protocol),
    holder: PORT_USERS[use],
    group: PORT_USERS[use],
    path: ["spec"],
  };
}

export function ingressUses(ingresses: readonly Ingress[]): Set<ReservedPort["use"]> {
  const uses = new Set<ReservedPort["use"]>();
  if (ingresses.length > 0) uses.add("IngressHTTP");
  if (ingresses.some((ingress) => tlsEntriesOf(ingress).length > 0)) uses.add("IngressHTTPS");
  return uses;
}

/** The ports that the nodes open in order to serve these Ingresses. */
export function ingressPortClaims(ingresses: readonly Ingress[], nodes: readonly Node[]): Claim[] {
  const uses = ingressUses(ingresses);
  const claims = nodes
    .flatMap(ownPortsOf)
    .filter(({ use }) => uses.has(use))
    .map(claimOn);
  return Array.from(new Map(claims.map((claim) => [claim.what, claim])).values());
}

/** The wildcard that covers a host's claim, which is its own if it is one. */
function wildcardOver(what: string): string | undefined {
  return what.startsWith("host ") && what.includes(".")
    ? what.replace(/^host [^.]+\./, "host *.")
    : undefined;
}

export class Claims {
  /** By what is claimed, then by group. */
  readonly #exact = new Map<string, Map<string, Claim>>();
  /** By the wildcard that covers it, then by group. */
  readonly #covered = new Map<string, Map<string, Claim>>();

  add(claims: readonly Claim[]): void {
    const file = (index: Map<string, Map<string, Claim>>, key: string, claim: Claim): unknown =>
      index.set(key, (index.get(key) ?? new Map<string, Claim>()).set(claim.group, claim));
    for (const claim of claims) {
      file(this.#exact, claim.what, claim);
      const wildcard = wildcardOver(claim.what);
      if (wildcard !== undefined) file(this.#covered, wildcard, claim);
    }
  }

  has(what: string): boolean {
    return this.#exact.has(what);
  }

  clashesWith(wanted: readonly Claim[]): FieldError[] {
    return wanted.flatMap(({ what, group, path }) => {
      const wildcard = wildcardOver(what);
      const overlapping =
        what === wildcard
          ? [this.#covered.get(what)]
          : [this.#exact.get(what), this.#exact.get(wildcard ?? "")];
      const rival = overlapping
        .flatMap((groups) => Array.from(groups?.values() ?? []))
        .find((other) => other.group !== group);
      if (rival === undefined) return [];
      const how = rival.what === what ? "" : `, which has the ${rival.what}`;
      return [
        {
          path,
          message: `${what === ANY_HOST ? "" : "the "}${what} is taken by ${rival.holder}${how}`,
        },
      ];
    });
  }
}
