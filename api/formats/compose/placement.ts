import type { TaskSpec } from "../../objects/task/spec.ts";
import { Label } from "../../objects/well-known.ts";
import { getOwn } from "../../../system/json.ts";
import type { ComposeService } from "./service.ts";

type Requirement = NonNullable<TaskSpec["nodeRequirements"]>[number];

const NODE_FACTS: Record<string, string> = {
  "node.hostname": Label.hostname,
  "node.platform.os": Label.os,
  "node.platform.arch": Label.arch,
};

const ARCHITECTURES: Record<string, string> = { x86_64: "amd64", aarch64: "arm64" };

/** Swarm's constraints, such as `node.labels.disk == ssd`. */
export function requirementsOf({ fields }: ComposeService): Requirement[] {
  const constraints = fields.get("deploy")?.placement?.constraints ?? [];
  return constraints.flatMap((constraint, i): Requirement[] => {
    const location = fields.locationOf("deploy", "placement", "constraints", i);
    const [fact = "", sign, value = ""] = constraint.split(/([=!]=)/).map((part) => part.trim());
    if (sign === undefined) throw location.refusal("must be NAME == VALUE or NAME != VALUE");
    const key = getOwn(NODE_FACTS, fact) ?? /^(?:node|engine)\.labels\.(.+)$/.exec(fact)?.[1];
    if (key === undefined) {
      location.warn(`is not honoured: nodes have no ${fact}; label them and use node.labels`);
      return [];
    }
    const values = [(key === Label.arch && getOwn(ARCHITECTURES, value)) || value];
    return [{ key, operator: sign === "==" ? "In" : "NotIn", values }];
  });
}
