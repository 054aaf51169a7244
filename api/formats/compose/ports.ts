import { isIP } from "node:net";
import type { Port } from "../../objects/task/container.ts";
import { DNS_LABEL } from "../../schema/scalars.ts";
import type { FieldLocation, Written } from "../field-location.ts";
import { lastOfEach } from "./layers.ts";
import type { ComposeService } from "./service.ts";
import type { LongPort } from "./service-schema.ts";

/** More would not fit in an object. */
const MAX_PORTS = 15_000;

export function portsOf({ fields }: ComposeService): Port[] {
  const ports: Port[] = [];
  const add = (more: Port[], location: FieldLocation): void => {
    if (ports.length + more.length > MAX_PORTS) {
      throw location.refusal("makes more than 15,000 ports; use network_mode: host");
    }
    ports.push(...more);
  };
  for (const entry of fields.items("ports")) add(published(entry), entry.location);
  const idOf = ({ containerPort, protocol }: Port): string => `${containerPort}/${protocol}`;
  const taken = new Set(ports.map(idOf));
  for (const { value, location } of fields.items("expose")) {
    const [range = "", protocol] = value.split("/");
    const exposed = rangeOf(range, 1, location).map((containerPort) => ({
      containerPort,
      protocol: protocolOf(protocol, location),
    }));
    add(
      exposed.filter((port) => !taken.has(idOf(port))),
      location,
    );
  }
  const distinct = lastOfEach(ports, (port) => `${port.hostIP}/${port.hostPort}/${idOf(port)}`);
  // To Compose a name is only a note, which several ports may have.
  const named = new Map(distinct.toReversed().map((port) => [port.name, port]));
  return distinct.map((port) =>
    named.get(port.name) === port ? port : { ...port, name: undefined },
  );
}

function published({ value, location }: Written<string | LongPort>): Port[] {
  const given = typeof value === "string" ? parseShort(value) : value;
  const inside = rangeOf(String(given.target), 1, location);
  const outside = given.published ? rangeOf(given.published, 0, location) : [];
  const hostIP = given.host_ip?.replace(/^\[(.*)\]$/, "$1") || undefined;
  if (hostIP !== undefined && isIP(hostIP) === 0) {
    throw location.refusal(`"${hostIP}" is not an IP address`);
  }
  if (outside.length > 1 && inside.length === 1) {
    location.warn(`the range is not searched for a free port: it is published on ${outside[0]}`);
  } else if (outside.length > 0 && outside.length !== inside.length) {
    throw location.refusal("the host's and the container's ranges must be of the same length");
  }
  const protocol = protocolOf(given.protocol, location);
  const name = DNS_LABEL.allows(given.name ?? "") ? given.name : undefined;
  return inside.map((containerPort, i) => ({
    name,
    containerPort,
    hostPort: outside[i] ?? 0,
    hostIP,
    protocol,
  }));
}

/** `[[ADDRESS:]HOST:]CONTAINER[/PROTOCOL]` */
function parseShort(written: string): Omit<LongPort, "target"> & { target: string } {
  const [mapping = "", protocol] = written.split("/");
  const parts = mapping.split(":");
  const [target = "", host] = [parts.pop(), parts.pop()];
  return { target, published: host, host_ip: parts.join(":"), protocol };
}

function rangeOf(written: string, lowest: number, location: FieldLocation): number[] {
  const [, from, to = from] = /^(\d{1,5})(?:-(\d{1,5}))?$/.exec(written.trim()) ?? [];
  const [first, last] = [Number(from), Number(to)];
  if (!(first >= lowest && first <= last && last <= 65_535)) {
    throw location.refusal(
      `"${written}" is not a port from 1 to 65535, or a range such as 8000-8010`,
    );
  }
  return Array.from({ length: last - first + 1 }, (_, i) => first + i);
}

function protocolOf(written: string | undefined, location: FieldLocation): Port["protocol"] {
  if (!/^(tcp|udp|)$/i.test(written ?? "")) {
    throw location.refusal("the protocol must be tcp or udp");
  }
  return written?.toLowerCase() === "udp" ? "UDP" : undefined;
}
