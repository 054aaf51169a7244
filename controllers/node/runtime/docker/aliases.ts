import { itemsAt } from "../../../../system/json.ts";
import { type ContainerRef, NETWORK_ROLE } from "../runtime.ts";
import { containerName } from "./container-config.ts";
import type { Containers, DockerOptions } from "./containers.ts";
import { ignoring } from "./engine.ts";
import { joinedContainer } from "./inspection.ts";

/** Other names on a network mean reconnecting to it. Says whether that was needed. */
export async function updateAliases(
  { engine, attach }: DockerOptions,
  containers: Containers,
  ref: ContainerRef,
): Promise<boolean> {
  const { network, aliases } = await attach(ref.task);
  const own = await containers.inspect(containerName(ref));
  const info =
    own &&
    (joinedContainer(own) === undefined
      ? own
      : await containers.inspect(containerName({ ...ref, role: NETWORK_ROLE })));
  const current = itemsAt(info, "NetworkSettings", "Networks", network ?? "", "Aliases").map(
    String,
  );
  // Docker adds aliases of its own.
  const ours = (all: readonly string[]): string =>
    all
      .filter((alias) => alias.endsWith(".cluster.local"))
      .toSorted()
      .join();
  if (network === undefined || info?.State.Running !== true || ours(current) === ours(aliases)) {
    return false;
  }
  await ignoring(
    [404, 500],
    engine.call((docker) => docker.getNetwork(network).disconnect({ Container: info.Id })),
  );
  await engine.call((docker) =>
    docker
      .getNetwork(network)
      .connect({ Container: info.Id, EndpointConfig: { Aliases: aliases } }),
  );
  return true;
}
