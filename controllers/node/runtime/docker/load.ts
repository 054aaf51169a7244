// Loads one of the cluster's own images into an engine, as a stream in the format of `docker save`.

import { Content } from "../../../../api/client/content.ts";
import type { ImageContent } from "../../../../api/objects/image.ts";
import { formatBytes } from "../../../../api/schema/units.ts";
import { isApiError } from "../../../../api/wire/status.ts";
import { type Bytes, lines } from "../../../../system/bytes.ts";
import { messageOf } from "../../../../system/errors.ts";
import { itemsAt, parseJson, textAt } from "../../../../system/json.ts";
import { END_OF_ARCHIVE, fileHeader, paddingAfter } from "../../../../system/tar.ts";
import { StartError } from "../runtime.ts";
import { Engine, EngineRefusal, ignoring } from "./engine.ts";

type StoredImage = ImageContent & { tag: string };

export async function loadImage(
  engine: Engine,
  image: StoredImage,
  content: Pick<Content, "read">,
  progress: (message: string) => void,
  signal: AbortSignal,
): Promise<void> {
  const load = async (skipped: number): Promise<void> => {
    const archive = archiveOf(image, skipped, content, progress);
    for await (const line of lines(engine.send("/images/load", { quiet: true }, archive, signal))) {
      const failure = textAt(parseJson(line), "error");
      if (failure !== undefined) throw new EngineRefusal(500, failure);
    }
  };
  try {
    const present = await layersPresent(engine, image);
    // Docker's own store does not look for the file of a layer that it has. Other stores may.
    await load(present).catch((error: unknown) =>
      error instanceof EngineRefusal && present > 0 ? load(0) : Promise.reject(error),
    );
  } catch (error) {
    if (!(error instanceof EngineRefusal || isApiError(error, "NotFound"))) throw error;
    throw new StartError(
      "pull",
      "ImagePullFailed",
      `its image cannot be fetched from the cluster: ${messageOf(error)}`,
    );
  }
}

/** How many of the image's layers, from the lowest up, some image in the engine has too. */
async function layersPresent(engine: Engine, { layers }: StoredImage): Promise<number> {
  let most = 0;
  for (const { Id } of await engine.call((docker) => docker.listImages())) {
    const info = await ignoring(
      [404],
      engine.call((docker) => docker.getImage(Id).inspect()),
    );
    const own = itemsAt(info, "RootFS", "Layers");
    const firstOther = layers.findIndex(({ diffId }, i) => diffId !== own[i]);
    most = Math.max(most, firstOther < 0 ? layers.length : firstOther);
  }
  return most;
}

async function* archiveOf(
  { tag, config, layers }: StoredImage,
  skipped: number,
  content: Pick<Content, "read">,
  progress: (message: string) => void,
): Bytes {
  const pathOf = ({ digest }: { digest: string }): string => digest.replace(":", "-");
  const manifest = Buffer.from(
    JSON.stringify([{ Config: pathOf(config), RepoTags: [tag], Layers: layers.map(pathOf) }]),
  );
  const blobs = new Map([config, ...layers.slice(skipped)].map((blob) => [blob.digest, blob]));
  const total = Array.from(blobs.values()).reduce((sum, { size }) => sum + size, 0);
  let sent = 0;

  yield Buffer.concat([
    fileHeader("manifest.json", manifest.length),
    manifest,
    paddingAfter(manifest.length),
  ]);
  for (const blob of blobs.values()) {
    yield fileHeader(pathOf(blob), blob.size);
    for await (const chunk of content.read([blob.digest])) {
      yield chunk;
      sent += chunk.length;
      progress(`fetching its image: ${formatBytes(sent)} of ${formatBytes(total)}`);
    }
    yield paddingAfter(blob.size);
  }
  yield END_OF_ARCHIVE;
}
