import { withPathPrefix } from "../schema/field-error.ts";
import { dnsLabel } from "../schema/scalars.ts";
import { object } from "../schema/schema.ts";
import { define, OUR_API, type TypeOf } from "./definition.ts";
import { expansionOfReplicas, expansionProblems } from "./expansion.ts";
import { EDITABLE } from "./grants.ts";
import { hostAccessOf } from "./task/rules.ts";
import {
  amountSchema,
  rolloutSpecFields,
  rolloutStatusFields,
  templateProblems,
} from "./template.ts";

export const DAEMON_SET_DEFAULTS = { maxUnavailable: 1 };

export const DaemonSets = define(
  {
    apiVersion: OUR_API,
    kind: "DaemonSet",
    plural: "daemonsets",
    namespaced: true,
    description: "Keeps one copy of a task on every node that its template allows.",
    fields: {
      spec: object(
        "What to keep running.",
        {
          ...rolloutSpecFields,
          maxUnavailable: amountSchema(
            `How many nodes are updated at once. Defaults to ${DAEMON_SET_DEFAULTS.maxUnavailable}.`,
          ),
        },
        ["template"],
      ),
      status: object("How its tasks stand.", rolloutStatusFields),
    },
    required: ["spec"],
  },
  {
    grants: EDITABLE,
    shortNames: ["ds"],
    categories: ["all"],
    nameRule: dnsLabel(57),
    columns: [
      {
        name: "Ready",
        cell: ({ status }) => `${status.readyReplicas ?? 0}/${status.desiredReplicas ?? 0}`,
      },
      { name: "Up-to-date", cell: ({ status }) => status.updatedReplicas ?? 0 },
      { name: "Phase", cell: ({ status }) => status.phase },
      { name: "Image", wide: true, cell: ({ spec }) => spec.template.spec.image },
      { name: "Message", wide: true, cell: ({ status }) => status.message },
    ],
    validate: ({ spec }, old) => [
      ...withPathPrefix(
        ["spec"],
        expansionProblems(
          expansionOfReplicas(spec.template, 1),
          old && expansionOfReplicas(old.spec.template, 1),
        ),
      ),
      ...templateProblems(spec.template),
    ],
    hostAccess: ({ spec }) =>
      withPathPrefix(["spec", "template", "spec"], hostAccessOf(spec.template.spec)),
  },
);

export type DaemonSet = TypeOf<typeof DaemonSets>;
