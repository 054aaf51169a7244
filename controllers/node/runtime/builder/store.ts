import type { Piece } from "../../../../system/bytes.ts";
import { createReadStream } from "node:fs";
import { mkdir, readFile, rm, writeFile } from "node:fs/promises";
import { posix, join } from "node:path";
import type { ImageContent } from "../../../../api/objects/image.ts";
import { formatBytes } from "../../../../api/schema/units.ts";
import { summed } from "../../../../system/digest.ts";
import { getPath, itemsAt, parseJson, textAt } from "../../../../system/json.ts";
import { readTar } from "../../../../system/tar.ts";
import { RuntimeDown } from "../actions.ts";
import type { Job } from "./job.ts";

/** A file of an export, which waits on disk unless the namespace has it already. */
interface Spooled extends Piece {
  file: string;
}

/** Smaller files are not worth a question to the server. */
const LARGE_BYTES = 2 ** 20;

/** Sends the layers that the namespace lacks, and leaves the list of them all as the output `content`. */
export async function storeImage(job: Job): Promise<void> {
  const { images, folders, launch, tag, content, print } = job;
  const info = await images.inspect(tag);
  if (info === undefined) {
    throw new RuntimeDown("the image was removed from its node before it was stored");
  }
  const files = await spool(job, join(folders.attempt(launch.ref), "export"));
  const fileAt = (path: unknown): Spooled => {
    const found = files.get(posix.normalize(String(path)));
    if (found === undefined) {
      throw new Error(`the engine's export of the image lacks ${String(path)}`);
    }
    return found;
  };

  const manifest = getPath(parseJson(await readFile(fileAt("manifest.json").file, "utf8")), [0]);
  const config = fileAt(textAt(manifest, "Config"));
  const layers = itemsAt(manifest, "Layers").map(fileAt);
  const sent = await content.upload([config, ...layers]);
  const diffIds = itemsAt(info, "RootFS", "Layers");
  const stored: ImageContent = {
    config: { digest: config.digest, size: config.size },
    layers: layers.map(({ digest, size }, i) => ({ digest, size, diffId: String(diffIds[i]) })),
  };
  await writeFile(folders.outputs(launch.ref), `content=${JSON.stringify(stored)}\n`);
  const newLayers = sent.filter((piece) => piece !== config);
  const bytes = formatBytes(newLayers.reduce((sum, { size }) => sum + size, 0));
  print(
    `Stored in the cluster: ${newLayers.length} of its ${layers.length} layers were new (${bytes}B)\n`,
  );
}

/** By path in the export. What each file is, only its manifest says, and that may come last. */
async function spool(
  { engine, tag, content, signal }: Job,
  folder: string,
): Promise<Map<string, Spooled>> {
  await mkdir(folder, { recursive: true });
  const files = new Map<string, Spooled>();
  const links = new Map<string, string>();
  for await (const { entry, content: data } of readTar(engine.save(tag, signal))) {
    const path = posix.normalize(entry.path);
    if (entry.type === "symlink") links.set(path, posix.join(posix.dirname(path), entry.target));
    if (entry.type !== "file") continue;
    const file = join(folder, String(files.size));
    let digest = "";
    await writeFile(
      file,
      summed(data, (hex) => (digest = `sha256:${hex}`)),
    );
    files.set(path, { digest, size: entry.size, file, open: () => createReadStream(file) });
    if (entry.size >= LARGE_BYTES && (await content.missing([digest])).size === 0) await rm(file);
  }
  for (const [path, target] of links) {
    const found = files.get(target);
    if (found !== undefined) files.set(path, found);
  }
  return files;
}
