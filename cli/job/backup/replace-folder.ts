import { renameSync } from "node:fs";
import { tryCommand } from "../../../system/command.ts";
import { removeTree } from "../../../system/trees.ts";

/**
 * `fill` gets a free path beside `folder`, and returns that or a folder in it. This takes the place
 * of `folder` only once it is whole, and is on disk when the promise resolves.
 */
export async function replaceFolder(
  folder: string,
  fill: (partial: string) => Promise<string>,
): Promise<void> {
  const partial = `${folder}.new`;
  await removeTree(partial);
  const whole = await fill(partial);
  await removeTree(folder);
  renameSync(whole, folder);
  await removeTree(partial);
  await tryCommand("sync", ["-f", folder]);
}
