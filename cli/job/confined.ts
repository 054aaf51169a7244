import { existsSync, realpathSync } from "node:fs";
import { join, relative, resolve } from "node:path";
import type { BuildSource } from "../../api/formats/context.ts";
import { DEFAULT_DOCKERFILE } from "../../api/objects/task/images.ts";
import { InputError } from "../../system/errors.ts";
import { isWithin } from "../../system/trees.ts";
import { Uploads } from "../apply/uploads.ts";

/** Throws unless `path` stays in the working folder, by its name and through any links. */
export function checkConfined(path: string): void {
  const root = process.cwd();
  const full = resolve(path);
  if (isWithin(root, full) && (!existsSync(full) || isWithin(root, realpathSync(full)))) return;
  throw new InputError(`${relative(root, full)} leads out of the step's working folder`);
}

/** Packs nothing of the node's own. */
export class ConfinedUploads extends Uploads {
  override context(source: BuildSource): ReturnType<Uploads["context"]> {
    const dockerfile = resolve(source.folder, source.dockerfile ?? DEFAULT_DOCKERFILE);
    const read = [
      source.folder,
      dockerfile,
      `${dockerfile}.dockerignore`,
      join(source.folder, ".dockerignore"),
    ];
    for (const path of read) checkConfined(path);
    return super.context(source);
  }

  override files(path: string): string[] | undefined {
    checkConfined(path);
    return super.files(path);
  }
}
