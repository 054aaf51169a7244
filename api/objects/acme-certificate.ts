import { time } from "../schema/scalars.ts";
import { array, count, enumOf, object, string, strings } from "../schema/schema.ts";
import { define, OUR_API, type TypeOf } from "./definition.ts";
import { VIEWABLE } from "./grants.ts";

const challengeSchema = object(
  "",
  {
    host: string("The name that it proves."),
    token: string("The end of the path that the authority asks for."),
    response: string("What the nodes answer."),
  },
  ["host", "token", "response"],
);

export const AcmeCertificates = define(
  {
    apiVersion: OUR_API,
    kind: "AcmeCertificate",
    plural: "acmecertificates",
    namespaced: true,
    description:
      "Keeps the TLS Secret of the same name valid, for the Ingresses that ask for it. Deleting it ends a wait after failures.",
    fields: {
      spec: object("What the Ingresses ask for.", { hosts: strings("The names to certify.") }, [
        "hosts",
      ]),
      status: object("How far that has got.", {
        phase: enumOf("Supplied means that the Secret is the user's own, and is left alone.", [
          "Ordering",
          "Ready",
          "Failed",
          "Supplied",
        ]),
        message: string("Why the last order failed, in the authority's words."),
        notAfter: time("When the certificate in the Secret expires."),
        renewAt: time("When the next one is ordered."),
        goal: string(
          "A digest of the authority and the hosts that the order and failures are for.",
        ),
        order: object("The order under way.", {
          startedAt: time("When it was about to be placed."),
          url: string("Where the authority keeps it."),
          challenges: array("What the authority is about to ask the nodes.", challengeSchema),
          submittedAt: time("When the authority was told to ask."),
        }),
        failures: count("Orders in a row that have failed."),
        refusals: count("Those among them that the authority has refused."),
        retryAt: time("When it is tried again after a failure."),
      }),
    },
    required: ["spec"],
  },
  {
    grants: [...VIEWABLE, { role: "edit", verbs: ["delete"] }],
    shortNames: ["cert", "certs"],
    columns: [
      { name: "Phase", cell: ({ status }) => status.phase },
      { name: "Hosts", cell: ({ spec }) => spec.hosts.join() },
      { name: "Expires", cell: ({ status }) => status.notAfter },
    ],
  },
);

export type AcmeCertificate = TypeOf<typeof AcmeCertificates>;
