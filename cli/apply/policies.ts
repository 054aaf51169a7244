import type { ValidatedManifest } from "../../api/apply/check.ts";
import { unenforcedAmong } from "../../api/apply/policies.ts";
import type { Client } from "../../api/client/client.ts";
import { distinct, formatDiagnostic, InvalidInput } from "../../api/formats/diagnostic.ts";
import { warn } from "../output/terminal.ts";
import { acceptsLoss, type FileFlags } from "./file-flags.ts";

const LOSS = "networks";

export type LossFlags = Pick<FileFlags, "acceptLoss" | "acceptLosses" | "strict">;

/** Refuses policies that would not be enforced or, if that loss is accepted, leaves out those that nothing can run under. */
export async function withEnforceablePolicies(
  client: Client,
  manifests: ValidatedManifest[],
  flags: LossFlags,
): Promise<ValidatedManifest[]> {
  const unenforced = await unenforcedAmong(client, manifests);
  const losses = distinct(
    unenforced.map(({ manifest, nodes }) => ({
      ...manifest.locate([]),
      message: `${nodes.slice(0, 3).join(", ")} cannot enforce network policies, which takes an agent that manages the network as root, so any task could reach any other`,
    })),
  );
  if (losses.length > 0 && (flags.strict || !acceptsLoss(flags)(LOSS))) {
    const advice = flags.strict ? "" : `. Pass --accept-loss=${LOSS} to go on anyway.`;
    throw new InvalidInput(losses.map((loss) => ({ ...loss, message: loss.message + advice })));
  }
  for (const loss of losses) warn(formatDiagnostic(loss));
  const left = new Set(unenforced.filter((each) => each.isEverywhere).map((each) => each.manifest));
  return manifests.filter((manifest) => !left.has(manifest));
}
