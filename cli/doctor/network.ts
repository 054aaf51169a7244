// Checks of this machine's own network, which only root can make.

import type { ReservedPort } from "../../api/objects/node.ts";
import { DNS_OFFSET } from "../../api/objects/service.ts";
import { DOMAIN } from "../../controllers/node/dns/zone.ts";
import { planOf } from "../../controllers/node/network/bridge.ts";
import { DockerLabel } from "../../controllers/node/runtime/docker/container-config.ts";
import type { Engine } from "../../controllers/node/runtime/docker/engine.ts";
import { tryCommand } from "../../system/command.ts";
import { addressIn } from "../../system/ipv4.ts";
import { type Finding, finding } from "./finding.ts";

/** Prints the outcome of asking the server in its first argument for the name in its second. */
const LOOK_UP = `const resolver = new (require("dns").Resolver)({ timeout: 1500, tries: 2 });
resolver.setServers([process.argv[1]]);
resolver.resolve4(process.argv[2], (error) => console.log(error?.code ?? "FOUND"));`;

/** Asks the cluster's DNS from inside a running container's network. */
export async function checkNames(engine: Engine): Promise<Finding[]> {
  const filters = { label: [DockerLabel.agent] };
  for (const network of await engine.call((docker) => docker.listNetworks({ filters }))) {
    const serviceCidr = planOf(network.Labels).nodeSubnet?.serviceCidr;
    const [first] = await engine.call((docker) =>
      docker.listContainers({ filters: { ...filters, network: [network.Id] } }),
    );
    if (serviceCidr === undefined || first === undefined) continue;
    const { State } = await engine.call((docker) => docker.getContainer(first.Id).inspect());
    const server = addressIn(serviceCidr, DNS_OFFSET);
    const inside = ["--target", String(State.Pid), "--net", process.execPath, "--eval", LOOK_UP];
    const outcome = (
      await tryCommand("nsenter", [...inside, server, `no-such-name.${DOMAIN}`])
    )?.trim();
    if (outcome === undefined) continue;
    return [
      outcome === "ENOTFOUND"
        ? finding("names", "ok", "a container's look-up is answered")
        : finding(
            "names",
            "fail",
            `a container's look-up at ${server} ends in ${outcome}. Let this machine's firewall accept what comes in on ${network.Options?.["com.docker.network.bridge.name"]}.`,
          ),
    ];
  }
  return [];
}

/** Names the ports that other machines need and that iptables, which ufw uses, lets nobody reach. */
export async function checkFirewall(needed: readonly ReservedPort[]): Promise<Finding[]> {
  const closed = closedPorts((await tryCommand("iptables", ["-w", "-S"])) ?? "", needed);
  const commands = closed.map((port) => `ufw allow ${port}`).join("; ");
  return closed.length === 0
    ? []
    : [
        finding(
          "firewall",
          "warn",
          `no rule lets other machines reach ${closed.join(", ")}. With ufw: \`${commands}\`.`,
        ),
      ];
}

function closedPorts(rules: string, needed: readonly ReservedPort[]): string[] {
  if (!/^-P INPUT DROP$/m.test(rules)) return [];
  const open = Array.from(
    rules.matchAll(/-p (tcp|udp) .*--dports? (\S+).* -j (?:ACCEPT|ufw-user-limit-accept)$/gm),
  ).flatMap(([, protocol, list = ""]) =>
    list.split(",").map((range) => {
      const [first = 0, last = first] = range.split(":").map(Number);
      return { protocol, first, last };
    }),
  );
  return needed
    .map(({ port, protocol }) => ({ port, protocol: protocol.toLowerCase() }))
    .filter(
      ({ port, protocol }) =>
        !open.some((each) => each.protocol === protocol && each.first <= port && port <= each.last),
    )
    .map(({ port, protocol }) => `${port}/${protocol}`);
}
