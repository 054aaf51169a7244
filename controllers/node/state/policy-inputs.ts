import type { AddressHolder } from "../../../api/objects/address-map.ts";
import type { Policy } from "../../../api/objects/policy-rules.ts";

/** All that a node needs of the cluster to enforce NetworkPolicies, kept so that it can without a server. */
export interface PolicyInputs {
  policies: Policy[];
  /** Their labels, by name. */
  namespaces: Record<string, Record<string, string>>;
  /** The other nodes. One that is not mapped has not said who has its addresses. */
  remote: { subnet: string; isMapped: boolean; holders: AddressHolder[] }[];
}
