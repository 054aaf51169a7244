import { VXLAN_PORT } from "../../../api/objects/well-known.ts";
import { command, tryCommand } from "../../../system/command.ts";
import { addressIn } from "../../../system/ipv4.ts";
import { allowLoopbackRouting, routesOn } from "./devices.ts";
import type { Layout, Peer } from "./rules.ts";

/** Each node's tunnel has an address that its subnet implies, so nothing has to be exchanged. */
function macOf(subnet: string): string {
  return [
    "0e",
    "6f",
    ...addressIn(subnet, 0)
      .split(".")
      .map((part) => Number(part).toString(16).padStart(2, "0")),
  ].join(":");
}

export async function setUpVxlan({ tunnel, address, nodeSubnet, peers }: Layout): Promise<void> {
  const existing = await tryCommand("ip", ["-details", "link", "show", tunnel]);
  const mac = macOf(nodeSubnet.subnet);
  // A node that joins again may be given another subnet.
  if (![` local ${address} `, ` ${mac} `].every((setting) => existing?.includes(setting))) {
    await tryCommand("ip", ["link", "delete", tunnel]);
    await command("ip", [
      "link",
      "add",
      tunnel,
      "address",
      mac,
      "mtu",
      String(nodeSubnet.mtu),
      "type",
      "vxlan",
      "id",
      "1",
      "local",
      address,
      "dstport",
      String(VXLAN_PORT),
      "nolearning",
    ]);
  }
  await allowLoopbackRouting(tunnel);
  const routed = await routesOn(tunnel);
  const gone = routed.filter((subnet) => !peers.some((peer) => peer.subnet === subnet));
  const access = ({ subnet }: Peer): string[] => [
    `neighbour replace ${addressIn(subnet, 0)} lladdr ${macOf(subnet)} dev ${tunnel} nud permanent`,
    `route replace ${subnet} via ${addressIn(subnet, 0)} dev ${tunnel} onlink`,
  ];
  const steps = [
    `address replace ${addressIn(nodeSubnet.subnet, 0)}/32 dev ${tunnel}`,
    `link set ${tunnel} up`,
    ...peers.flatMap(access),
    ...gone.map((subnet) => `route delete ${subnet} dev ${tunnel}`),
  ];
  await command(
    "bridge",
    ["-batch", "-"],
    peers
      .map(
        (peer) => `fdb replace ${macOf(peer.subnet)} dev ${tunnel} dst ${peer.address} permanent\n`,
      )
      .join(""),
  );
  await command("ip", ["-batch", "-"], `${steps.join("\n")}\n`);
}
