import type { Command } from "commander";
import { formatKubeconfig } from "../api/client/kubeconfig.ts";
import type { Draft } from "../api/objects/meta.ts";
import {
  ClusterRoleBindings,
  ClusterRoles,
  type RoleBinding,
  RoleBindings,
  Roles,
} from "../api/objects/rbac.ts";
import { ServiceAccounts } from "../api/objects/service-account.ts";
import { pathOf } from "../api/wire/messages.ts";
import { ignoreErrors } from "../api/wire/status.ts";
import { failure } from "./exit.ts";
import { type ClusterFlags, positiveDuration, urls, withNamespace } from "./flags.ts";
import { note, print } from "./output/terminal.ts";
import { openSession, type Session } from "./session.ts";

const MONTH_MS = 30 * 86_400_000;

interface KubeconfigFlags extends ClusterFlags {
  role?: string;
  allNamespaces?: boolean;
  ttl?: number;
  url?: string[];
}

async function issue(
  { client, namespace }: Session,
  name: string,
  ttlMs: number,
): Promise<{ token: string; expirationTimestamp: string }> {
  const request = {
    method: "POST",
    path: pathOf(ServiceAccounts, { namespace, name }, "token"),
    body: { spec: { expirationSeconds: Math.ceil(ttlMs / 1000) } },
  } as const;
  return (await client.request<{ status: { token: string; expirationTimestamp: string } }>(request))
    .status;
}

/** The subcommands of `create` that make credentials. */
export function defineCredentials(create: Command): void {
  withNamespace(create.command("token"))
    .description("Print a token for a service account")
    .argument("<name>", "the service account")
    .option("--ttl <duration>", "how long it works (default: 1h)", positiveDuration)
    .action(async (name: string, flags: ClusterFlags & { ttl?: number }) =>
      print((await issue(await openSession(flags), name, flags.ttl ?? 3_600_000)).token),
    );

  withNamespace(create.command("kubeconfig"))
    .description(
      "Print a kubeconfig for a colleague or a CI job, making its service account and binding",
    )
    .argument("<name>", "the service account")
    .option(
      "--role <name>",
      "view, edit, admin or one of your own; by default it is granted nothing new",
    )
    .option("-A, --all-namespaces", "grant the role everywhere, and not only in the namespace")
    .option("--ttl <duration>", "how long it works (default: 30d)", positiveDuration)
    .option("--url <urls>", "the servers to name in it, if not those that this command uses", urls)
    .action(kubeconfig);
}

async function kubeconfig(name: string, flags: KubeconfigFlags): Promise<void> {
  const session = await openSession(flags);
  const {
    client,
    namespace,
    https: { access },
  } = session;
  const { role, allNamespaces } = flags;
  const binding =
    role === undefined
      ? undefined
      : {
          kind: allNamespaces ? ClusterRoleBindings : RoleBindings,
          draft: await bindingFor(session, name, role, allNamespaces === true),
        };
  // Tried first, so that a refusal leaves no account behind.
  if (binding !== undefined) {
    await ignoreErrors(
      ["AlreadyExists"],
      client.create(binding.kind, binding.draft, { dryRun: true }),
    );
  }
  await ignoreErrors(
    ["AlreadyExists"],
    client.create(ServiceAccounts, { metadata: { namespace, name } }),
  );
  const account = await client.get(ServiceAccounts, { namespace, name });
  if (binding !== undefined) {
    const {
      apiVersion,
      kind,
      metadata: { uid },
    } = account;
    const metadata = {
      ...binding.draft.metadata,
      ownerReferences: allNamespaces ? undefined : [{ apiVersion, kind, name, uid }],
    };
    await ignoreErrors(
      ["AlreadyExists"],
      client.create(binding.kind, { ...binding.draft, metadata }),
    );
  }
  const { token, expirationTimestamp } = await issue(session, name, flags.ttl ?? MONTH_MS);
  process.stdout.write(
    formatKubeconfig({ ...access, servers: flags.url ?? access.servers, token, namespace }, name),
  );
  note(
    `It works until ${expirationTimestamp}. \`orchctl delete serviceaccount ${name} -n ${namespace}\` revokes it.`,
  );
}

async function bindingFor(
  { client, namespace }: Session,
  name: string,
  role: string,
  everywhere: boolean,
): Promise<Draft<RoleBinding>> {
  const own = everywhere
    ? undefined
    : await ignoreErrors(["Forbidden"], client.find(Roles, { namespace, name: role }));
  // Someone who may not read roles is told by the server if there is no such one.
  const unknown =
    own === undefined &&
    (await ignoreErrors(
      ["Forbidden"],
      client.find(ClusterRoles, { name: role }).then((found) => found === undefined),
    ));
  if (unknown === true) {
    throw failure(`there is no role "${role}"; the built-in ones are view, edit and admin`);
  }
  return {
    metadata: everywhere
      ? { name: `${namespace}-${name}-${role}` }
      : { namespace, name: `${name}-${role}` },
    subjects: [{ kind: "ServiceAccount", namespace, name }],
    roleRef: { kind: own === undefined ? "ClusterRole" : "Role", name: role },
  };
}
