import { requireRight } from "../access/authorize.ts";
import { json, type Reply } from "../call.ts";
import type { Authorized } from "../request.ts";

export async function usage({ server, call, user }: Authorized): Promise<Reply> {
  const [namespace, subject] = [call.query.get("namespace") ?? "", call.query.get("subject") ?? ""];
  const isNode = subject.startsWith("node/");
  requireRight(
    server.cache,
    user,
    isNode
      ? { verb: "list", group: "", resource: "nodes" }
      : { verb: "list", group: "orchctl.dev", resource: "tasks", namespace },
  );
  return json(await server.usage.read(isNode ? subject : `${namespace} ${subject}`.trim()));
}
