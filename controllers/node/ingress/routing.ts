import {
  type Backend,
  DEFAULT_PATH,
  type Ingress,
  servesAnyHost,
} from "../../../api/objects/ingress.ts";
import { byText } from "../../../system/json.ts";

export interface Destination {
  namespace: string | undefined;
  backend: Backend;
}

interface PathRule extends Destination {
  path: string;
  exact: boolean;
}

/** A host's own name, then its wildcard. */
function patternsFor(host: string): string[] {
  return [host, host.replace(/^[^.]+\./, "*.")];
}

/** Which Service a request goes to. Where two Ingresses say the same, the older one wins. */
export class RoutingTable {
  /** By host, with "" for rules that name none. The most specific rule is first. */
  readonly #rules = new Map<string, PathRule[]>();
  readonly #defaults = new Map<string, Destination>();
  /** By host: the key of the Secret with its certificate. */
  readonly #certificates = new Map<string, string>();

  constructor(ingresses: readonly Ingress[]) {
    const byAge = ingresses.toSorted((a, b) =>
      byText(a.metadata.creationTimestamp, b.metadata.creationTimestamp),
    );
    for (const ingress of byAge) this.#add(ingress);
    for (const rules of this.#rules.values()) {
      rules.sort((a, b) => b.path.length - a.path.length || Number(b.exact) - Number(a.exact));
    }

    // A default backend also gets the hosts that nobody names, unless those are another namespace's.
    const owner = byAge.find(servesAnyHost)?.metadata.namespace;
    const fallback = byAge.find(
      ({ metadata, spec }) =>
        spec.defaultBackend !== undefined && metadata.namespace === (owner ?? metadata.namespace),
    );
    if (fallback?.spec.defaultBackend !== undefined) {
      this.#defaults.set("", {
        namespace: fallback.metadata.namespace,
        backend: fallback.spec.defaultBackend,
      });
    }
  }

  #add({ metadata: { namespace }, spec }: Ingress): void {
    for (const { host = "", http } of spec.rules ?? []) {
      const rules = this.#rules.get(host) ?? [];
      this.#rules.set(host, rules);
      for (const { path = DEFAULT_PATH, pathType, backend } of http?.paths ?? []) {
        const exact = pathType === "Exact";
        rules.push({ namespace, backend, exact, path: exact ? path : path.replace(/\/$/, "") });
      }
      if (spec.defaultBackend !== undefined && host !== "" && !this.#defaults.has(host)) {
        this.#defaults.set(host, { namespace, backend: spec.defaultBackend });
      }
    }
    let uncovered = (spec.rules ?? [{}]).map(({ host = "" }) => host);
    for (const { hosts, secretName } of spec.tls ?? []) {
      for (const host of hosts ?? uncovered) {
        if (!this.#certificates.has(host)) {
          this.#certificates.set(host, `${namespace}/${secretName}`);
        }
      }
      if (hosts === undefined) uncovered = [];
    }
  }

  /** Only the most specific host that has rules is looked at, so nobody else can claim its other paths. */
  route(host: string, path: string): Destination | undefined {
    const pattern = patternsFor(host).find((each) => this.#rules.has(each)) ?? "";
    const rule = this.#rules
      .get(pattern)
      ?.find((each) => path === each.path || (!each.exact && path.startsWith(`${each.path}/`)));
    return rule ?? this.#defaults.get(pattern);
  }

  certificateFor(host: string): string | undefined {
    return [...patternsFor(host), ""]
      .map((pattern) => this.#certificates.get(pattern))
      .find(Boolean);
  }

  get secrets(): Set<string> {
    return new Set(this.#certificates.values());
  }
}
