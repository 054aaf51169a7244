import { existsSync } from "node:fs";
import { command, tryCommand } from "../../../system/command.ts";
import { type PolicyLayout, policyRuleset } from "./rules.ts";

const BRIDGE_SETTINGS = "/proc/sys/net/bridge";

/** Packets between two containers of one bridge pass the firewall only with br_netfilter. */
export async function canFilterBridges(): Promise<boolean> {
  return (
    existsSync(BRIDGE_SETTINGS) ||
    (await tryCommand("modprobe", ["--dry-run", "br_netfilter"])) !== undefined
  );
}

/** The nftables table that enforces the policies. */
export class Firewall {
  #applied: string | undefined;

  /** With `verify`, writes the rules even if they have not changed, in case someone has flushed them. */
  async converge(layout: PolicyLayout, verify: boolean): Promise<void> {
    const script = policyRuleset(layout);
    if (script === this.#applied && !verify) return;
    if (this.#applied === undefined || verify) {
      if (!existsSync(BRIDGE_SETTINGS)) await command("modprobe", ["br_netfilter"]);
      await command("ip", [
        "link",
        "set",
        layout.bridge,
        "type",
        "bridge",
        "nf_call_iptables",
        "1",
      ]);
    }
    this.#applied = undefined;
    await command("nft", ["-f", "-"], script);
    this.#applied = script;
  }

  async clear(table: string): Promise<void> {
    this.#applied = undefined;
    await command("nft", ["-f", "-"], `add table ip ${table}\ndelete table ip ${table}\n`);
  }
}
