import { codeOf, messageOf } from "../../../system/errors.ts";
import { removeTree } from "../../../system/trees.ts";
import { DockerRuntime } from "../runtime/docker/docker-runtime.ts";

/** Removes a folder that tasks have written. An agent that is not root needs Docker for what a container's users own. */
export async function erase(
  folder: string,
  docker: Pick<DockerRuntime, "replaceWithFile"> | undefined,
): Promise<void> {
  try {
    await removeTree(folder);
  } catch (error) {
    const isDenied = codeOf(error) === "EACCES" || codeOf(error) === "EPERM";
    if (!isDenied || docker === undefined) throw error;
    await docker.replaceWithFile(folder).catch((second: unknown) => {
      throw new Error(
        `${messageOf(error)}; Docker could not remove it either: ${messageOf(second)}`,
        { cause: error },
      );
    });
    await removeTree(folder);
  }
}
