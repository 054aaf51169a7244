import { byText } from "../../system/json.ts";
import { type FieldError, problemIf } from "../schema/field-error.ts";
import { DNS_NAME, exactlyOne, named, port } from "../schema/scalars.ts";
import {
  anyObject,
  refine,
  enumOf,
  described,
  type Infer,
  array,
  object,
  string,
} from "../schema/schema.ts";
import { parseDuration } from "../schema/units.ts";
import { define, type TypeOf } from "./definition.ts";
import { EDITABLE } from "./grants.ts";
import type { DraftMetadata } from "./meta.ts";
import { listsNoPorts, type Service, type ServicePort } from "./service.ts";
import { Annotation, SYSTEM_NAMESPACE } from "./well-known.ts";

export const DEFAULT_PATH = "/";
const DEFAULT_TIMEOUT_MS = 5 * 60_000;

/** How cert-manager is asked for a certificate. Which issuer they name makes no difference here. */
export const ISSUER_ANNOTATIONS = ["cert-manager.io/cluster-issuer", "cert-manager.io/issuer"];
const TLS_ACME = "kubernetes.io/tls-acme";

const hostSchema = refine(string('A host name. "*.example.com" matches one more label.'), (host) =>
  problemIf(
    !DNS_NAME.allows(host.replace(/^\*\./, "")),
    [],
    `"${host}" is not a host name in lower case`,
  ),
);

const backendSchema = object(
  "Where requests go.",
  {
    service: object(
      "A Service in the same namespace.",
      {
        name: named("Its name."),
        port: refine(
          object("Its port.", { name: string("By name."), number: port("By number.") }),
          (given) => exactlyOne(given, ["name", "number"]),
        ),
      },
      ["name", "port"],
    ),
  },
  ["service"],
);

const pathSchema = object(
  "",
  {
    path: string(`Defaults to ${DEFAULT_PATH}.`, { pattern: "^/" }),
    pathType: enumOf("Prefix matches whole segments. ImplementationSpecific means Prefix.", [
      "Exact",
      "Prefix",
      "ImplementationSpecific",
    ]),
    backend: backendSchema,
  },
  ["backend"],
);

export const Ingresses = define(
  {
    apiVersion: "networking.k8s.io/v1",
    kind: "Ingress",
    plural: "ingresses",
    namespaced: true,
    description: "Routes HTTP requests that reach any node to Services, by host and path.",
    fields: {
      spec: object("Its routes.", {
        ingressClassName: string("Any class: the agents serve every Ingress."),
        defaultBackend: described("For requests that no rule matches.", backendSchema),
        tls: array(
          "Certificates.",
          object("", {
            hosts: array("The hosts that it serves. Defaults to those of the rules.", hostSchema),
            secretName: named(
              `A Secret with tls.crt and tls.key. Optional with ${Annotation.acme}.`,
            ),
          }),
        ),
        rules: array(
          "Its hosts.",
          object("", {
            host: hostSchema,
            http: object(
              "The host's paths.",
              { paths: array("The longest match wins.", pathSchema) },
              ["paths"],
            ),
          }),
        ),
      }),
      status: object("Kept for Kubernetes' clients.", {
        loadBalancer: anyObject("Empty: every node serves it."),
      }),
    },
    required: ["spec"],
  },
  {
    grants: EDITABLE,
    shortNames: ["ing"],
    initialStatus: { loadBalancer: {} },
    columns: [
      {
        name: "Hosts",
        cell: ({ spec }) => spec.rules?.map(({ host = "*" }) => host).join() ?? "*",
      },
      {
        name: "TLS",
        cell: (ingress): boolean => (ingress.spec.tls ?? []).length > 0 || wantsAcme(ingress),
      },
    ],
    validate: ({ metadata, spec }): FieldError[] => [
      ...problemIf(
        spec.defaultBackend === undefined && !spec.rules?.length,
        ["spec"],
        "needs rules or a defaultBackend",
      ),
      ...(spec.tls ?? []).flatMap(({ secretName }, i) =>
        problemIf(
          secretName === undefined && !wantsAcme({ metadata }),
          ["spec", "tls", i, "secretName"],
          `is required, unless the Ingress has the annotation ${Annotation.acme}: "true"`,
        ),
      ),
      ...annotationProblems(metadata),
    ],
  },
);

function annotationProblems({ annotations = {} }: DraftMetadata): FieldError[] {
  const problem = (
    key: string,
    allows: (value: string) => boolean,
    wants: string,
  ): FieldError[] => {
    const value = annotations[key];
    const path = ["metadata", "annotations", key];
    return problemIf(value !== undefined && !allows(value), path, `must be ${wants}`);
  };
  const isSwitch = (value: string): boolean => value === "true" || value === "false";
  const isDuration = (value: string): boolean => parseDuration(value) !== undefined;
  return [
    ...problem(Annotation.acme, isSwitch, '"true" or "false"'),
    ...problem(Annotation.httpsRedirect, isSwitch, '"true" or "false"'),
    ...problem(Annotation.idleTimeout, isDuration, "a duration such as 30s or 1h, or 0s for none"),
  ];
}

export type Ingress = TypeOf<typeof Ingresses>;
export type Backend = Infer<typeof backendSchema>;

/** The port of its Service that a backend means. A headless Service that lists none has them all. */
export function portOf(
  { service: { port: wanted } }: Backend,
  service: Service,
): ServicePort | undefined {
  if (listsNoPorts(service)) {
    return wanted.number === undefined ? undefined : { port: wanted.number };
  }
  return service.spec.ports?.find(
    (each) =>
      each.protocol !== "UDP" &&
      (wanted.name === undefined ? each.port === wanted.number : each.name === wanted.name),
  );
}

/** The hosts that it names. */
export function hostsOf({ spec }: Ingress): string[] {
  return [
    ...(spec.rules ?? []).flatMap(({ host }) => host ?? []),
    ...(spec.tls ?? []).flatMap(({ hosts }) => hosts ?? []),
  ];
}

/** Whether it asks for requests whatever their host. A default backend beside named hosts does not. */
export function servesAnyHost({ spec: { rules = [] } }: Ingress): boolean {
  return rules.length === 0 || rules.some(({ host }) => host === undefined);
}

export function backendsOf({ spec: { defaultBackend, rules = [] } }: Ingress): Backend[] {
  return [
    ...rules.flatMap(({ http }) => http?.paths ?? []).map(({ backend }) => backend),
    ...(defaultBackend === undefined ? [] : [defaultBackend]),
  ];
}

/** How long its tasks may be silent. 0 is for ever. */
export function timeoutOf({ metadata }: Ingress): number {
  return parseDuration(metadata.annotations?.[Annotation.idleTimeout] ?? "") ?? DEFAULT_TIMEOUT_MS;
}

/** Whether it is the one that `--public-host` makes, which leads to the API and not to a Service. */
export function leadsToApi({ metadata: { namespace, annotations } }: Ingress): boolean {
  return namespace === SYSTEM_NAMESPACE && annotations?.[Annotation.publicHostOf] !== undefined;
}

export function wantsAcme({
  metadata: { annotations = {} },
}: {
  metadata: DraftMetadata;
}): boolean {
  const asked = annotations[Annotation.acme] ?? annotations[TLS_ACME];
  return asked === undefined
    ? ISSUER_ANNOTATIONS.some((key) => key in annotations)
    : asked === "true";
}

/** A Secret that an Ingress serves for some of its hosts. */
export interface TlsEntry {
  secretName: string;
  /** "" stands for every host. */
  hosts: string[];
  /** The Ingress does not name the Secret, so it is served only where ACME is on. */
  isImplied: boolean;
}

export function tlsEntriesOf(
  ingress: Pick<Ingress, "spec"> & { metadata: DraftMetadata },
): TlsEntry[] {
  const { rules = [{}], tls = [] } = ingress.spec;
  const ofRules = rules.map(({ host = "" }) => host);
  const uncovered = new Set([...ofRules, ...tls.flatMap(({ hosts = [] }) => hosts)]);
  const firstForAll = tls.findIndex(({ secretName, hosts }) => secretName && hosts === undefined);
  const entries = tls.flatMap(({ secretName, hosts: listed }, i): TlsEntry[] => {
    if (secretName === undefined) return [];
    const hosts = listed ?? (i === firstForAll ? ofRules : []);
    for (const host of hosts) uncovered.delete(host);
    return [{ secretName, hosts: [...new Set(hosts)], isImplied: false }];
  });
  if (!wantsAcme(ingress)) return entries;
  const covered = new Set(entries.flatMap(({ hosts }) => hosts));
  const implied = Array.from(uncovered)
    .filter((host) => isObtainable(host) && !covered.has(host.replace(/^[^.]+\./, "*.")))
    .map((host) => ({ secretName: `acme.${host}`, hosts: [host], isImplied: true }));
  return [...entries, ...implied];
}

/** HTTP-01 proves one name at a time, and so never a wildcard. */
export function isObtainable(host: string): boolean {
  return DNS_NAME.allows(`acme.${host}`);
}

/** Where two Ingresses have the same route, or a certificate for the same host, the older one wins. */
export function oldestFirst(ingresses: readonly Ingress[]): Ingress[] {
  return ingresses.toSorted((a, b) =>
    byText(a.metadata.creationTimestamp, b.metadata.creationTimestamp),
  );
}

/** Each as `HOST/PATH`, with a prefix and an exact path told apart. */
export function routesOf({ spec }: Pick<Ingress, "spec">): string[] {
  return (spec.rules ?? []).flatMap(({ host = "*", http }) =>
    (http?.paths ?? []).map(
      ({ path = DEFAULT_PATH, pathType }) => host + path + (pathType === "Exact" ? " (exact)" : ""),
    ),
  );
}
