import type { Route, Site } from "./config.ts";

/** What a host's name matches, best first: itself, its wildcard, and every host. */
export function matchHost<T>(byPattern: ReadonlyMap<string, T>, host: string): T | undefined {
  return byPattern.get(host) ?? byPattern.get(host.replace(/^[^.]+\./, "*.")) ?? byPattern.get("");
}

/** A Host header's name, without its port or a final dot. */
export function hostNameOf(authority: string): string {
  return authority.toLowerCase().replace(/\.?(:\d*)?$/, "");
}

/** A task would resolve `..`, and so could be reached at a path that no rule sends to it. */
export function isRoutablePath(path: string): boolean {
  return path.startsWith("/") && !/(^|\/|%2f)(\.|%2e){2}($|\/|%2f)/i.test(path);
}

export class RoutingTable {
  readonly #sites: Map<string, Site>;

  constructor(sites: readonly Site[]) {
    this.#sites = new Map(sites.map((site) => [site.host, site]));
  }

  /** Only the most specific host is looked at, so nobody else can claim its other paths. */
  route(host: string, path: string): Route | undefined {
    const site = matchHost(this.#sites, host);
    const rule = site?.rules.find(
      (each) => path === each.path || (!each.exact && path.startsWith(`${each.path}/`)),
    );
    return rule ?? site?.fallback;
  }
}
