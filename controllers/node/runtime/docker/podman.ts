// Where Podman's copy of Docker's API behaves differently.

import { existsSync } from "node:fs";
import { stat } from "node:fs/promises";
import type Docker from "dockerode";
import { itemsAt, textAt } from "../../../../system/json.ts";

export function isPodman(version: unknown): boolean {
  return itemsAt(version, "Components").some((each) => textAt(each, "Name") === "Podman Engine");
}

/** Its init is a package of its own, and its API does not say whether that is installed. */
export function podmanHasInit(): boolean {
  return ["/usr/libexec/podman", "/usr/local/libexec/podman", "/usr/bin"].some((folder) =>
    existsSync(`${folder}/catatonit`),
  );
}

/** Its init signals a whole process group only if told so by a flag, which takes a second one under the first. */
export const SIGNALLING_GROUP = ["/proc/1/exe", "-g", "--"];

/** It does not rotate a full log, but starts a new file in its place. */
export async function hasCutLog({ LogPath, State }: Docker.ContainerInspectInfo): Promise<boolean> {
  const file = await stat(LogPath).catch(() => undefined);
  return file !== undefined && file.birthtimeMs > Date.parse(State.StartedAt) + 1;
}
