import { isKind } from "../objects/definition.ts";
import { type ApiObject, keyOf, refInNamespace } from "../objects/meta.ts";
import type { TaskSpec } from "../objects/task/spec.ts";
import { writableStorageOf } from "../objects/task/writers.ts";
import { type Volume, Volumes } from "../objects/volume.ts";
import { ignoreErrors } from "../wire/status.ts";
import type { Client } from "./client.ts";

/**
 * A workload's spec, with each Volume marked that may have several writers. A Volume among `pending`,
 * which are about to be written, counts in place of the stored one. Those are read from the server,
 * not a cache, because one apply may have marked the Volume and changed the workload.
 */
export async function withSharedVolumes(
  client: Client,
  workload: ApiObject,
  spec: TaskSpec,
  pending: readonly Pick<ApiObject, "apiVersion" | "kind">[] = [],
): Promise<TaskSpec> {
  if (!writableStorageOf(spec).some(({ type }) => type === "volume")) return spec;

  async function find(name: string): Promise<Volume | undefined> {
    const ref = refInNamespace(workload, name);
    for (const object of pending) {
      if (isKind(Volumes, object) && keyOf(object.metadata) === keyOf(ref)) return object;
    }
    return ignoreErrors(["Forbidden"], client.find(Volumes, ref));
  }

  const volumes = (spec.volumes ?? []).map(async (each) => {
    const { volume } = each;
    const isShared = volume && (await find(volume.name))?.spec?.shared;
    return isShared ? { ...each, volume: { ...volume, shared: true } } : each;
  });
  return { ...spec, volumes: await Promise.all(volumes) };
}
