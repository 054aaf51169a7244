import { define, type TypeOf } from "./definition.ts";
import { VIEWABLE, WRITE } from "./grants.ts";

export const ServiceAccounts = define(
  {
    apiVersion: "v1",
    kind: "ServiceAccount",
    plural: "serviceaccounts",
    namespaced: true,
    description: "An identity for a person or a program. Deleting it revokes its tokens.",
    fields: {},
  },
  {
    grants: [
      ...VIEWABLE,
      { role: "admin", verbs: WRITE },
      { role: "admin", verbs: WRITE, subresource: "token" },
    ],
    shortNames: ["sa"],
  },
);

export type ServiceAccount = TypeOf<typeof ServiceAccounts>;

export function serviceAccountUser(namespace: string | undefined, name: string): string {
  return `system:serviceaccount:${namespace}:${name}`;
}
