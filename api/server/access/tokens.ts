import { randomHex, sameSecret, sha256 } from "../../../system/digest.ts";
import { type ApiObject, isDeleting, ownedBy } from "../../objects/meta.ts";
import { Nodes } from "../../objects/node.ts";
import { hasEnded, Runs } from "../../objects/run.ts";
import { ServiceAccounts, serviceAccountUser } from "../../objects/service-account.ts";
import { type Token, Tokens } from "../../objects/token.ts";
import type { Credential } from "../../wire/node-calls.ts";
import type { Core } from "../core.ts";
import type { Registry } from "../resources/registry.ts";
import { derive } from "../storage/cluster-key.ts";
import { editingStepsOf, Group, nodeUser, SYSTEM_USER, type User } from "./user.ts";

// A credential is `NAME.SECRET`, where NAME is that of a Token holding the digest of SECRET.

export interface Issue {
  type: Token["spec"]["type"];
  subject?: ApiObject;
  lifetimeMs?: number;
  edits?: boolean;
}

export async function issueToken(
  core: Core,
  registry: Registry,
  { type, subject, lifetimeMs, edits }: Issue,
): Promise<Credential> {
  const [name, secret] = [randomHex(8), randomHex(32)];
  const spec: Token["spec"] = {
    type,
    subject: subject && {
      name: subject.metadata.name,
      namespace: subject.metadata.namespace,
      uid: subject.metadata.uid,
    },
    edits,
    sha256: sha256(secret),
    expiresAt:
      lifetimeMs === undefined ? undefined : new Date(core.clock.date() + lifetimeMs).toISOString(),
  };
  const ownerReferences =
    subject && subject.metadata.namespace === undefined ? [ownedBy(subject)] : undefined;
  await registry.create(
    Tokens,
    { metadata: { name, ownerReferences }, spec },
    { user: SYSTEM_USER },
  );
  return { token: `${name}.${secret}`, lifetimeMs };
}

/** What the servers of one cluster show each other. */
export function peerCredential(core: Core): string {
  return `peer.${derive(core.key, "peers").toString("hex")}`;
}

/** Whose credential this is, going by the cache. */
export function identify(core: Core, credential: string): User | undefined {
  if (credential.startsWith("peer.")) {
    return sameSecret(credential, peerCredential(core)) ? SYSTEM_USER : undefined;
  }
  const token = tokenOf(core, credential);
  return token && holderOf(core, token.metadata.name);
}

export function tokenOf({ cache }: Core, credential: string): Token | undefined {
  const [, name = "", secret = ""] = /^(\w+)\.(\w+)$/.exec(credential) ?? [];
  const token = cache.get(Tokens, { name });
  return token !== undefined && sameSecret(sha256(secret), token.spec.sha256) ? token : undefined;
}

/** Throws if a credential cannot be judged, because the row of its Token or its Node is damaged. */
export function assertCredentialIntact({ cache }: Core, credential: string): void {
  const [name = ""] = credential.split(".");
  cache.assertIntact(Tokens, { name });
  const spec = cache.get(Tokens, { name })?.spec;
  if (spec?.type === "Node" && spec.subject !== undefined) cache.assertIntact(Nodes, spec.subject);
}

/** Who a Token speaks for, or undefined if it has been revoked, expired or outlived its subject. */
export function holderOf(core: Core, name: string): User | undefined {
  const { cache, clock } = core;
  const token = cache.get(Tokens, { name });
  if (
    token === undefined ||
    isDeleting(token) ||
    Date.parse(token.spec.expiresAt ?? "") <= clock.date()
  ) {
    return undefined;
  }
  const { type, subject } = token.spec;
  const user = (): User | undefined => {
    if (type === "Admin") return { name: "admin", groups: [Group.masters] };
    if (type === "Join") return { name: "system:joiner", groups: [Group.joiners] };
    if (subject === undefined) return undefined;
    const lives = (object: ApiObject | undefined): object is ApiObject =>
      object?.metadata.uid === subject.uid && !isDeleting(object);
    if (type === "Link" || type === "Session") {
      return lives(cache.get(Tokens, subject)) ? holderOf(core, subject.name) : undefined;
    }
    if (type === "Node") {
      return lives(cache.get(Nodes, subject)) ? nodeUser(subject.name) : undefined;
    }
    if (type === "ServiceAccount") {
      return lives(cache.get(ServiceAccounts, subject))
        ? serviceAccount(subject.namespace, subject.name)
        : undefined;
    }
    const run = cache.get(Runs, subject);
    if (!lives(run) || hasEnded(run)) return undefined;
    const runUser = `system:run:${subject.namespace}:${subject.name}`;
    return token.spec.edits
      ? { name: runUser, groups: [editingStepsOf(subject.namespace)] }
      : { name: runUser, groups: [], run: { ...subject, pipeline: run.spec.pipeline } };
  };
  const holder = user();
  return holder && { ...holder, token: name };
}

export function serviceAccount(namespace: string | undefined, name: string): User {
  return {
    name: serviceAccountUser(namespace, name),
    groups: [Group.authenticated, "system:serviceaccounts", `system:serviceaccounts:${namespace}`],
  };
}
