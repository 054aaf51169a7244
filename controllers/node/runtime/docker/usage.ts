import type Docker from "dockerode";
import type { Cause } from "../../../../api/objects/reasons.ts";
import { bytes } from "../../../../api/schema/units.ts";
import { getPath, unsafeCast } from "../../../../system/json.ts";
import type { ContainerRef } from "../runtime.ts";
import { containerName } from "./container-config.ts";
import { type Engine, ignoring } from "./engine.ts";

export async function usageOf(
  engine: Engine,
  ref: ContainerRef,
): Promise<{ cpuMs: number; memory: number }> {
  const stats = await engine.call((docker) =>
    docker.getContainer(containerName(ref)).stats({ stream: false, "one-shot": true }),
  );
  const cache = getPath(stats, ["memory_stats", "stats", "inactive_file"]);
  return {
    cpuMs: stats.cpu_stats.cpu_usage.total_usage / 1e6,
    memory: Math.max(0, (stats.memory_stats.usage || 0) - Number(cache ?? 0)),
  };
}

export async function exceededDiskLimit(
  engine: Engine,
  ref: ContainerRef,
): Promise<Cause | undefined> {
  const { spec } = ref.task;
  for (const [role, { resources }] of [
    [undefined, spec] as const,
    ...(spec.sidecars ?? []).map((each) => [each.name, each] as const),
  ]) {
    const limit = resources?.limits?.disk;
    if (limit === undefined) continue;
    const sized = unsafeCast<Docker.ContainerInspectOptions>({ size: true });
    // On containerd's image store, measuring fails if a file vanishes meanwhile.
    const info = await ignoring(
      [404, 500],
      engine.call((docker) => docker.getContainer(containerName({ ...ref, role })).inspect(sized)),
    );
    if (Number(getPath(info, ["SizeRw"])) > bytes(limit)) {
      return {
        reason: "DiskLimitExceeded",
        message: `${role ?? "it"} wrote more than its disk limit of ${limit}`,
      };
    }
  }
  return undefined;
}
