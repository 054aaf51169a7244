import { networkTroubleOf, unclaimedDataOf } from "../../api/diagnosis/causes/node.ts";
import { conditionOf } from "../../api/objects/meta.ts";
import { addressOf, isNodeReady, type Node } from "../../api/objects/node.ts";
import { isPublic } from "../../system/ipv4.ts";
import { type Finding, finding } from "./finding.ts";

/** Of each group only the first that fails is told, since the rest follows from it. */
const CONDITIONS = [
  ["DockerReady", "NetworkReady", "NetworkEncrypted"],
  ["IngressReady"],
  ["LimitsEnforced"],
];

export function checkNodes(nodes: readonly Node[]): Finding[] {
  const ready = `${nodes.filter(isNodeReady).length} of ${nodes.length} are ready`;
  const advice = nodes.length > 1 ? encryptionAdvice(nodes) : undefined;
  return [
    finding("nodes", nodes.length > 0 ? "ok" : "warn", ready),
    ...nodes.flatMap(troublesOf),
    ...nodes.flatMap(unclaimedDataOf).map((text) => finding("node", "warn", text)),
    ...(advice === undefined ? [] : [finding("network", "warn", advice)]),
  ];
}

function troublesOf(node: Node): Finding[] {
  const { name } = node.metadata;
  if (!isNodeReady(node)) {
    const text = `${name} is not ready. Run \`orchctl doctor\` on it or, if it has gone for good, \`orchctl delete node ${name}\`.`;
    return [finding("node", "fail", text)];
  }
  const trouble = networkTroubleOf(node);
  if (trouble !== undefined) {
    const advice = (trouble.next ?? []).map(({ text }) => ` ${text}`).join("");
    return [finding("network", "fail", `${name} ${trouble.message}.${advice}`)];
  }
  return CONDITIONS.flatMap((group) => {
    const failing = group
      .map((type) => conditionOf(node.status.conditions, type))
      .find((each) => each?.status === "False");
    return failing === undefined ? [] : [finding("node", "warn", `${name}: ${failing.message}`)];
  });
}

/** Set if traffic between nodes may cross the Internet in the clear. */
export function encryptionAdvice(nodes: readonly Node[]): string | undefined {
  const exposed = nodes.find(
    (node) => node.spec?.encryption === undefined && isPublic(addressOf(node) ?? ""),
  );
  return (
    exposed &&
    `${exposed.metadata.name} has the public address ${addressOf(exposed)}, and traffic between nodes is not encrypted. Start the server with --encrypt-network, as by \`orchctl machine init USER@SERVER -- --encrypt-network\`.`
  );
}
