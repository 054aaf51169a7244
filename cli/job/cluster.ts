import { HttpsTransport } from "../../api/client/https-transport.ts";
import type { Ref } from "../../api/objects/meta.ts";
import { Secrets } from "../../api/objects/secret.ts";
import { authsIn, storeAuths } from "../apply/logins.ts";
import { failure } from "../exit.ts";
import { clientOver, type Session } from "../session.ts";
import type { JobContext } from "./context.ts";

/** The way to the server is through the node's agent, and either may be restarting. */
const PATIENCE_MS = 120_000;

export function sessionOf({ variables, task }: JobContext): Session {
  const { ORCH_API_URL: url = "", ORCH_API_TOKEN: token = "", ORCH_API_CA: ca } = variables;
  const https = new HttpsTransport({ servers: [url], token, ca }, PATIENCE_MS);
  return { client: clientOver(https), namespace: task.namespace };
}

/** Gives a project's builds and pulls the logins in the step's imagePullSecrets. The node's own are never read. */
export async function shareLogins(
  { client }: Session,
  { task, pullSecrets }: JobContext,
  project: string,
): Promise<void> {
  const inNamespace = (name: string): Ref => ({ namespace: task.namespace, name });
  for (const name of pullSecrets) {
    const auths = authsIn(await client.get(Secrets, inNamespace(name)));
    if (auths === undefined) {
      throw failure(`secret ${name}, named in imagePullSecrets, has no valid .dockerconfigjson`);
    }
    await storeAuths(client, inNamespace(project), auths);
  }
}
