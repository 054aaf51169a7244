// The cluster's names as plain data, and what each stands for.

export const DOMAIN = "cluster.local";

/** A query from one of these ports is refused unless the name is the cluster's, so its client asks its next resolver. */
export const CLUSTER_ONLY_PORTS = { first: 1, last: 500 };

export interface ZoneService {
  /** Every name that it answers to, in full. */
  names: string[];
  /** Its one address. Without it, its names give those of its tasks. */
  address?: string;
  /** The name that it stands for, instead. */
  alias?: string;
  tasks: { ip: string; hostname?: string }[];
  /** Its named ports. */
  ports: { name: string; protocol: string; port: number }[];
  /** Set if its own tasks get their own address: those on this node, and whether one is starting. */
  members?: { addresses: string[]; isStarting: boolean };
}

export interface ZoneData {
  services: ZoneService[];
  /** The addresses of this node's running containers, while a member of any Service is starting. */
  running: string[];
}

export type Found =
  | { addresses: string[]; services: ZoneService[] }
  | { alias: string }
  | { targets: { name: string; port: number }[] };

export class Zone {
  readonly running: ReadonlySet<string>;
  readonly #named = new Map<string, ZoneService[]>();

  constructor({ services, running }: ZoneData) {
    this.running = new Set(running);
    for (const service of services) {
      for (const name of service.names) {
        this.#named.set(name, [...(this.#named.get(name) ?? []), service]);
      }
    }
  }

  /** Undefined if the name is not ours to say, and null if it is and there is no such name. */
  lookUp(asked: string): Found | null | undefined {
    const name = asked.toLowerCase().replace(/\.$/, "");
    const services = this.#servicesCalled(name);
    const alias = services[0]?.alias;
    if (alias !== undefined) return { alias };
    if (services.length > 0) {
      const addresses = services.flatMap(
        ({ address, tasks }) => address ?? tasks.map(({ ip }) => ip),
      );
      return { addresses, services };
    }
    return this.#port(name) ?? (name.endsWith(`.${DOMAIN}`) ? this.#task(name) : undefined);
  }

  #servicesCalled(name: string): ZoneService[] {
    return (
      this.#named.get(name) ??
      this.#named.get(`${name}.${DOMAIN}`) ??
      this.#named.get(`${name}.svc.${DOMAIN}`) ??
      []
    );
  }

  /** `_PORT._PROTOCOL.SERVICE`, which is asked for SRV records. */
  #port(name: string): Found | undefined {
    const [, portName, protocol, rest] = /^_([^.]+)\._([^.]+)\.(.+)$/.exec(name) ?? [];
    const services = this.#servicesCalled(rest ?? "").flatMap((service) => {
      const ports = service.ports.filter(
        (each) => each.name === portName && each.protocol === protocol,
      );
      return ports.length === 0 ? [] : [{ ...service, ports }];
    });
    return services.length === 0 ? undefined : { targets: services.flatMap(targetsOf) };
  }

  /** `HOSTNAME.SERVICE`. */
  #task(name: string): Found | null {
    const dot = name.indexOf(".");
    const addresses = (this.#named.get(name.slice(dot + 1)) ?? [])
      .flatMap(({ tasks }) => tasks)
      .filter((task) => [task.hostname, dashed(task.ip)].includes(name.slice(0, dot)))
      .map(({ ip }) => ip);
    return addresses.length > 0 ? { addresses: [...new Set(addresses)], services: [] } : null;
  }
}

/** What a Service's SRV records name: itself or, if it is headless, each of its tasks. */
export function targetsOf({
  names: [own = ""],
  address,
  tasks,
  ports,
}: ZoneService): { name: string; port: number }[] {
  const names =
    address === undefined
      ? tasks.map(({ ip, hostname = dashed(ip) }) => `${hostname}.${own}`)
      : [own];
  return [...new Set(names)].flatMap((name) => ports.map(({ port }) => ({ name, port })));
}

function dashed(ip: string): string {
  return ip.replaceAll(".", "-");
}
