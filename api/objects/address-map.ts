import { labels, port } from "../schema/scalars.ts";
import { array, type Infer, object, string } from "../schema/schema.ts";
import { define, OUR_API, type TypeOf } from "./definition.ts";

const holderSchema = object(
  "",
  {
    ip: string("The container's address.", { format: "ipv4" }),
    namespace: string("Its task's namespace."),
    labels: labels("Its task's labels."),
    ports: array(
      "Its named ports.",
      object(
        "",
        { name: string("Its name."), protocol: string("TCP or UDP."), port: port("Its number.") },
        ["name", "protocol", "port"],
      ),
    ),
  },
  ["ip", "namespace"],
);

export const AddressMaps = define(
  {
    apiVersion: OUR_API,
    kind: "AddressMap",
    plural: "addressmaps",
    namespaced: false,
    description:
      "Who has which address on the node of the same name. Its agent writes it while there is any NetworkPolicy, for the other nodes to read.",
    fields: { holders: array("The node's containers.", holderSchema) },
  },
  { columns: [{ name: "Addresses", cell: ({ holders = [] }) => holders.length }] },
);

export type AddressMap = TypeOf<typeof AddressMaps>;
export type AddressHolder = Infer<typeof holderSchema>;
