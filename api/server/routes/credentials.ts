import { sha256 } from "../../../system/digest.ts";
import { hostsOf, Ingresses } from "../../objects/ingress.ts";
import { refInNamespace, controllerOf } from "../../objects/meta.ts";
import { Nodes } from "../../objects/node.ts";
import { ClusterRoleBindings, RoleBindings } from "../../objects/rbac.ts";
import { Runs } from "../../objects/run.ts";
import { ServiceAccounts } from "../../objects/service-account.ts";
import { Tasks } from "../../objects/task.ts";
import { edits } from "../../objects/task/job.ts";
import { Tokens } from "../../objects/token.ts";
import { Annotation, PUBLIC_INGRESS } from "../../objects/well-known.ts";
import { named } from "../../schema/scalars.ts";
import { integer, map, object, string } from "../../schema/schema.ts";
import { formatJoinToken } from "../../wire/node-calls.ts";
import { ApiError, ignoreErrors } from "../../wire/status.ts";
import { allows } from "../access/authorize.ts";
import { binds, rightLacked, rulesOfRole } from "../access/roles.ts";
import { Sessions } from "../access/sessions.ts";
import { issueToken, serviceAccount } from "../access/tokens.ts";
import { SYSTEM_USER } from "../access/user.ts";
import { bodyOf, json, type Reply } from "../call.ts";
import type { Authorized, Handler } from "../request.ts";
import { latest } from "../resources/reads.ts";
import { caDigestOf } from "../storage/cluster-key.ts";
import { describeAction } from "../target.ts";

const TEN_YEARS_S = 10 * 365 * 86_400;

const tokenRequestSchema = object("", {
  spec: object("", { expirationSeconds: integer("", { minimum: 1, maximum: TEN_YEARS_S }) }),
});

/** A token carries its account's rights, so only someone who has them all may ask for one. */
export const issueServiceAccountToken: Handler = async ({ server, call, user, ref }) => {
  const { cache, clock, registry } = server;
  const { spec: { expirationSeconds = 3600 } = {} } = await bodyOf(call, tokenRequestSchema);
  const subject = await latest(server, ServiceAccounts, ref);
  const account = serviceAccount(ref.namespace, ref.name);
  for (const binding of [...cache.list(ClusterRoleBindings), ...cache.list(RoleBindings)].filter(
    (each) => binds(each, account),
  )) {
    const { namespace } = binding.metadata;
    const lacked = rightLacked(
      cache,
      user,
      rulesOfRole(cache, binding.roleRef, namespace) ?? [],
      namespace,
    );
    if (lacked !== undefined) {
      throw new ApiError(
        "Forbidden",
        `"${user.name}" may not make a token with a right that it lacks: ${describeAction(lacked)}`,
      );
    }
  }
  const { token } = await issueToken(server, registry, {
    type: "ServiceAccount",
    subject,
    lifetimeMs: expirationSeconds * 1000,
  });
  const expirationTimestamp = new Date(clock.date() + expirationSeconds * 1000).toISOString();
  return json(
    {
      apiVersion: "authentication.k8s.io/v1",
      kind: "TokenRequest",
      metadata: ref,
      spec: { audiences: [], expirationSeconds },
      status: { token, expirationTimestamp },
    },
    201,
  );
};

export async function issueJoinToken({ server, call }: Authorized): Promise<Reply> {
  const { spec: { expirationSeconds = 3600 } = {} } = await bodyOf(call, tokenRequestSchema);
  const { token, lifetimeMs } = await issueToken(server, server.registry, {
    type: "Join",
    lifetimeMs: expirationSeconds * 1000,
  });
  return json(
    { token: formatJoinToken(caDigestOf(server.key.authority?.cert ?? ""), token), lifetimeMs },
    201,
  );
}

export async function issueDashboardLink({ server, user }: Authorized): Promise<Reply> {
  const ingress = server.cache.get(Ingresses, PUBLIC_INGRESS);
  return json(
    { secret: await new Sessions(server).link(user), publicHost: ingress && hostsOf(ingress)[0] },
    201,
  );
}

const joinSchema = object(
  "",
  { name: named("", Nodes.nameRule), identity: string("", { minLength: 32 }) },
  ["name", "identity"],
);

/** Makes the Node, unless another machine has its name, and returns its credential. */
export async function join({ server, call, user }: Authorized): Promise<Reply> {
  const { name, identity } = await bodyOf(call, joinSchema);
  const annotations = { [Annotation.identity]: sha256(identity) };
  await ignoreErrors(
    ["AlreadyExists"],
    server.registry.create(Nodes, { metadata: { name, annotations } }, { user: SYSTEM_USER }),
  );
  const node = await latest(server, Nodes, { name });
  if (node.metadata.annotations?.[Annotation.identity] !== sha256(identity)) {
    throw new ApiError(
      "AlreadyExists",
      `the node name "${name}" belongs to another machine, or to another --data-dir on this one. Choose another with --name or, if that node is gone with its tasks, run \`orchctl delete node ${name}\`.`,
    );
  }
  // The server's own agent needs no credential.
  if (user.token === undefined) return json({ token: "" }, 201);
  return json(
    await issueToken(server, server.registry, {
      type: "Node",
      subject: node,
      lifetimeMs: server.credentialLifetimeMs,
    }),
    201,
  );
}

/** Gives a node a new credential, and revokes all others but the one that it asked with. */
export const renewNodeToken: Handler = async ({ server, user, ref }) => {
  if (user.node !== ref.name) {
    throw new ApiError("Forbidden", "only a node's own agent may renew its credential");
  }
  const subject = await latest(server, Nodes, ref);
  for (const { metadata, spec } of server.cache.list(Tokens)) {
    if (spec.subject?.uid !== subject.metadata.uid || metadata.name === user.token) continue;
    await ignoreErrors(
      ["NotFound"],
      server.registry.delete(Tokens, metadata, { user: SYSTEM_USER }, {}),
    );
  }
  return json(
    await issueToken(server, server.registry, {
      type: "Node",
      subject,
      lifetimeMs: server.credentialLifetimeMs,
    }),
    201,
  );
};

export const issueRunToken: Handler = async ({ server, ref }) => {
  const task = await latest(server, Tasks, ref);
  const owner = controllerOf(task);
  if (task.spec.injectApiToken !== true || owner?.kind !== Runs.kind) {
    throw new ApiError("Forbidden", `task ${ref.name} does not have injectApiToken`);
  }
  const subject = await latest(server, Runs, refInNamespace(task, owner.name));
  return json(
    await issueToken(server, server.registry, {
      type: "Run",
      subject,
      edits: edits(task.spec.job) || undefined,
    }),
    201,
  );
};

const reviewSchema = object(
  "",
  {
    spec: object("", {
      resourceAttributes: map("", string("")),
      nonResourceAttributes: map("", string("")),
    }),
  },
  ["spec"],
);

export async function reviewAccess({ server, call, user }: Authorized): Promise<Reply> {
  const { spec } = await bodyOf(call, reviewSchema);
  const given = Object.entries({
    ...spec.resourceAttributes,
    ...spec.nonResourceAttributes,
  }).filter(([, value]) => value !== "");
  const {
    verb = "",
    path,
    group = "",
    resource,
    subresource,
    namespace,
    name,
  } = Object.fromEntries(given);
  await server.cache.sync();
  const allowed = allows(server.cache, user, {
    verb,
    path,
    group,
    resource,
    subresource,
    namespace,
    name,
  });
  return json(
    {
      apiVersion: "authorization.k8s.io/v1",
      kind: "SelfSubjectAccessReview",
      metadata: {},
      spec,
      status: { allowed },
    },
    201,
  );
}
