import { problemIf } from "../schema/field-error.ts";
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
import { define, type TypeOf } from "./definition.ts";
import { EDITABLE } from "./grants.ts";
import { listsNoPorts, type Service, type ServicePort } from "./service.ts";

export const DEFAULT_PATH = "/";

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
          object(
            "",
            {
              hosts: array("The hosts that it serves. Defaults to those of the rules.", hostSchema),
              secretName: named("A Secret with tls.crt and tls.key."),
            },
            ["secretName"],
          ),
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
      { name: "TLS", cell: ({ spec }) => (spec.tls ?? []).length > 0 },
    ],
    validate: ({ spec }) =>
      problemIf(
        spec.defaultBackend === undefined && !spec.rules?.length,
        ["spec"],
        "needs rules or a defaultBackend",
      ),
  },
);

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
