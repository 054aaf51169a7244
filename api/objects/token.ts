import { time } from "../schema/scalars.ts";
import { boolean, enumOf, object, string } from "../schema/schema.ts";
import { define, OUR_API, type TypeOf } from "./definition.ts";

export const Tokens = define(
  {
    apiVersion: OUR_API,
    kind: "Token",
    plural: "tokens",
    namespaced: false,
    description: "The record of a credential. Deleting it revokes the credential.",
    fields: {
      spec: object(
        "Whose it is.",
        {
          type: enumOf(
            "What it is for. A Link and a Session are the dashboard's, and speak for another Token.",
            ["Admin", "ServiceAccount", "Join", "Node", "Run", "Link", "Session"],
          ),
          subject: object(
            "The object that it speaks for, and does not outlive.",
            {
              name: string("Its name."),
              namespace: string("Its namespace."),
              uid: string("Its UID."),
            },
            ["name", "uid"],
          ),
          edits: boolean("For a Run: it has the role `edit` in the Run's namespace."),
          sha256: string("The digest of its secret part."),
          expiresAt: time("When it stops working."),
        },
        ["type", "sha256"],
      ),
    },
    required: ["spec"],
  },
  {
    expiresAt: ({ spec }) =>
      spec.expiresAt === undefined ? undefined : Date.parse(spec.expiresAt),
    // A Token is in no namespace, so its ownerReferences cannot name an object that is in one.
    impliedOwner: ({ spec: { type, subject } }) =>
      subject?.namespace === undefined
        ? undefined
        : { ...subject, kind: type, apiVersion: type === "Run" ? OUR_API : "v1" },
    serverMade: true,
    columns: [
      { name: "Type", cell: ({ spec }) => spec.type },
      {
        name: "Subject",
        cell: ({ spec: { subject } }) =>
          subject && [subject.namespace, subject.name].filter(Boolean).join("/"),
      },
      { name: "Expires", cell: ({ spec }) => spec.expiresAt ?? "never" },
    ],
  },
);

export type Token = TypeOf<typeof Tokens>;
