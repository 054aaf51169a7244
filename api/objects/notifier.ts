import { isLocalAddress } from "../../system/local-addresses.ts";
import { type FieldError, problemIf } from "../schema/field-error.ts";
import { time } from "../schema/scalars.ts";
import {
  array,
  boolean,
  count,
  enumOf,
  type Infer,
  object,
  refine,
  string,
} from "../schema/schema.ts";
import { formatAge } from "../schema/units.ts";
import { define, OUR_API, type TypeOf } from "./definition.ts";
import { EDITABLE } from "./grants.ts";
import { parseTemplate, ReferenceSyntaxError } from "./task/references.ts";

export const NOTIFIED_EVENTS = [
  "RunFailed",
  "ReleaseFailed",
  "CrashLoop",
  "NodeLost",
  "DiskLow",
  "CertificateExpiring",
  "BackupFailed",
  "ApprovalNeeded",
] as const;

export type NotifiedEvent = (typeof NOTIFIED_EVENTS)[number];

export const DEFAULT_NOTIFIER_FORMAT = "JSON";

const subjectFields = {
  event: enumOf("What kind of trouble it is.", NOTIFIED_EVENTS),
  kind: string("The kind of the object that it is about."),
  name: string("That object's name."),
};

const notificationSchema = object(
  "",
  {
    ...subjectFields,
    id: string("The same at each try, so that a receiver can tell a repeat."),
    time: time("When it was noticed."),
    resolved: boolean("Set if the trouble has ended."),
    cause: string("What `why` gives, in one word."),
    message: string("For people."),
  },
  ["event", "kind", "name", "id", "time", "cause", "message"],
);

const seenSchema = object(
  "",
  {
    ...subjectFields,
    key: string("What the trouble is with, such as a pipeline."),
    open: boolean("Set while it has been told of, and has not ended."),
    cursor: string(
      "For a series such as a pipeline's Runs, the last outcome that has been looked at.",
    ),
  },
  ["event", "kind", "name", "key"],
);

export const Notifiers = define(
  {
    apiVersion: OUR_API,
    kind: "Notifier",
    plural: "notifiers",
    namespaced: true,
    description:
      "Posts to a URL when something in its namespace, or a node, gets into trouble, and when that ends.",
    fields: {
      spec: object(
        "Where to, and what.",
        {
          url: refine(
            string("An http or https URL. It may hold ${{ secrets.NAME.KEY }}."),
            urlProblems,
          ),
          format: enumOf(`What the receiver expects. Defaults to ${DEFAULT_NOTIFIER_FORMAT}.`, [
            "JSON",
            "Slack",
            "Discord",
            "Ntfy",
          ]),
          events: array("Defaults to all.", enumOf("", NOTIFIED_EVENTS), { minItems: 1 }),
        },
        ["url"],
      ),
      status: object("What it has to tell, and has told.", {
        seen: array("The troubles that it knows of.", seenSchema),
        pending: array("What has yet to be delivered, oldest first.", notificationSchema),
        dropped: count("How many were given up."),
        message: string("Why the last delivery failed."),
        failures: count("Tries in a row that have failed."),
        retryAt: time("When it is tried again."),
        observedGeneration: count("The generation that this status is about."),
        lastSentAt: time("When something was last delivered."),
      }),
    },
    required: ["spec"],
  },
  {
    grants: EDITABLE,
    columns: [
      { name: "Format", cell: ({ spec }) => spec.format ?? DEFAULT_NOTIFIER_FORMAT },
      { name: "Pending", cell: ({ status }) => status.pending?.length ?? 0 },
      { name: "Last sent", cell: ({ status }, now) => formatAge(status.lastSentAt, now) },
      { name: "Message", cell: ({ status }) => status.message },
    ],
    // A name, or a URL from a Secret, is judged at each delivery.
    hostAccess: ({ spec }) => {
      const host = URL.parse(spec.url)?.hostname.replaceAll(/[[\]]/g, "");
      const isLocal = host !== undefined && (host === "localhost" || isLocalAddress(host, []));
      return problemIf(isLocal, ["spec", "url"], "addresses the server's own machine or link");
    },
  },
);

export type Notifier = TypeOf<typeof Notifiers>;
export type Notification = Infer<typeof notificationSchema>;
export type Seen = Infer<typeof seenSchema>;

export function isWebUrl(url: string): boolean {
  return /^https?:\/\//.test(url) && URL.canParse(url);
}

function urlProblems(url: string): FieldError[] {
  try {
    const references = parseTemplate(url).filter((piece) => typeof piece !== "string");
    return [
      ...problemIf(
        references.some(({ source }) => source !== "secrets"),
        [],
        "may refer only to secrets",
      ),
      ...problemIf(references.length === 0 && !isWebUrl(url), [], "must be an http or https URL"),
    ];
  } catch (error) {
    if (!(error instanceof ReferenceSyntaxError)) throw error;
    return [{ path: [], message: error.message }];
  }
}
