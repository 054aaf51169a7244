import { PATH_SEGMENT, time } from "../schema/scalars.ts";
import { enumOf, count, object, string } from "../schema/schema.ts";
import { formatAge } from "../schema/units.ts";
import { define, type TypeOf } from "./definition.ts";
import { EDITABLE } from "./grants.ts";

const LIFETIME_MS = 3_600_000;

export const Events = define(
  {
    apiVersion: "v1",
    kind: "Event",
    plural: "events",
    namespaced: true,
    description:
      "Something that happened to an object. It is deleted an hour after it last happened.",
    fields: {
      involvedObject: object("What it happened to.", {
        apiVersion: string("Its group and version."),
        kind: string("Its kind."),
        namespace: string("Its namespace."),
        name: string("Its name."),
        uid: string("Its UID."),
        resourceVersion: string("Its version at the time."),
        fieldPath: string("The part of it that is meant."),
      }),
      type: enumOf("Whether it needs attention.", ["Normal", "Warning"]),
      reason: string("What happened, in one word."),
      message: string("What happened, for people."),
      count: count("How many times."),
      firstTimestamp: time("The first time."),
      lastTimestamp: time("The last time."),
      eventTime: time("The first time, as newer clients write it."),
      source: object("Who saw it.", { component: string("The loop."), host: string("The node.") }),
      reportingComponent: string("Who saw it, as newer clients write it."),
      reportingInstance: string("Which instance saw it."),
    },
    required: ["involvedObject"],
  },
  {
    grants: EDITABLE,
    expiresAt: (event) => Date.parse(lastSeen(event)) + LIFETIME_MS,
    shortNames: ["ev"],
    nameRule: PATH_SEGMENT,
    selectable: [
      "involvedObject.kind",
      "involvedObject.name",
      "involvedObject.namespace",
      "involvedObject.uid",
      "involvedObject.apiVersion",
      "reason",
      "type",
    ],
    columns: [
      { name: "Last seen", cell: (event, now) => formatAge(lastSeen(event), now) },
      { name: "Type", cell: ({ type }) => type },
      { name: "Reason", cell: ({ reason }) => reason },
      {
        name: "Object",
        cell: ({ involvedObject }) =>
          `${involvedObject.kind?.toLowerCase()}/${involvedObject.name}`,
      },
      { name: "Message", cell: ({ message }) => message },
    ],
  },
);

export type Event = TypeOf<typeof Events>;

export function lastSeen(event: {
  lastTimestamp?: string;
  metadata: { creationTimestamp: string };
}): string {
  return event.lastTimestamp ?? event.metadata.creationTimestamp;
}
