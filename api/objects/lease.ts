import { time } from "../schema/scalars.ts";
import { count, object, string } from "../schema/schema.ts";
import { define, type TypeOf } from "./definition.ts";
import { onlyFor } from "./grants.ts";

export const Leases = define(
  {
    apiVersion: "coordination.k8s.io/v1",
    kind: "Lease",
    plural: "leases",
    namespaced: true,
    description: "Says who leads a loop, for as long as the holder keeps renewing it.",
    fields: {
      spec: object("Who holds it.", {
        holderIdentity: string("The holder. Empty when it has been given up."),
        leaseDurationSeconds: count("How long others wait after a renewal before they take it."),
        acquireTime: time("When the holder took it."),
        renewTime: time("When the holder last renewed it."),
        leaseTransitions: count("How many times it has been taken. Writes are fenced on this."),
      }),
    },
  },
  {
    grants: [onlyFor("edit")],
    columns: [{ name: "Holder", cell: ({ spec }) => spec?.holderIdentity }],
  },
);

export type Lease = TypeOf<typeof Leases>;
