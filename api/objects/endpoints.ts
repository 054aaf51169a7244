import { port } from "../schema/scalars.ts";
import { array, boolean, type Infer, map, object, string } from "../schema/schema.ts";
import { define, type TypeOf } from "./definition.ts";
import { VIEWABLE } from "./grants.ts";
import { protocolSchema } from "./task/container.ts";

const addressSchema = object(
  "",
  {
    ip: string("The task's address.", { format: "ipv4" }),
    hostname: string("The task's host name."),
    nodeName: string("The task's node."),
    notReady: boolean(
      "Set for a task that is listed only because the Service has no ready one, and that was not serving before.",
    ),
    targetRef: map("The task's kind, namespace, name and uid.", string("")),
  },
  ["ip"],
);

const subsetSchema = object("Tasks that serve on the same ports.", {
  addresses: array("The ready ones.", addressSchema),
  ports: array(
    "Their ports.",
    object(
      "",
      {
        name: string("The name of the Service's port."),
        port: port("The tasks' port."),
        protocol: protocolSchema,
      },
      ["port"],
    ),
  ),
});

export const Endpoints = define(
  {
    apiVersion: "v1",
    kind: "Endpoints",
    plural: "endpoints",
    namespaced: true,
    description: "Where the Service of the same name sends its traffic.",
    fields: { subsets: array("Its tasks.", subsetSchema) },
  },
  {
    grants: VIEWABLE,
    shortNames: ["ep"],
    columns: [
      {
        name: "Endpoints",
        cell: ({ subsets = [] }) =>
          subsets
            .flatMap(({ addresses = [] }) => addresses.map(({ ip }) => ip))
            .slice(0, 5)
            .join(),
      },
    ],
  },
);

export type EndpointSet = TypeOf<typeof Endpoints>;
export type Subset = Infer<typeof subsetSchema>;
export type EndpointAddress = Infer<typeof addressSchema>;
