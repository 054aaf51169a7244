import type { Piece } from "../../system/bytes.ts";
import { existsSync, readFileSync, realpathSync, statSync } from "node:fs";
import { relative, resolve, join } from "node:path";
import { Client } from "../../api/client/client.ts";
import { Content } from "../../api/client/content.ts";
import type { BuildSource, Packer } from "../../api/formats/context.ts";
import { PathPatterns } from "../../system/path-patterns.ts";
import type { ManifestObject } from "../../api/formats/manifest.ts";
import { DEFAULT_DOCKERFILE } from "../../api/objects/task/images.ts";
import { SHIPPED_ROOT } from "../../api/objects/task/volumes.ts";
import { escapes } from "../../api/schema/scalars.ts";
import { formatBytes } from "../../api/schema/units.ts";
import { isApiError } from "../../api/wire/status.ts";
import { InputError, isSystemError } from "../../system/errors.ts";
import { stringsIn } from "../../system/json.ts";
import { Multimap } from "../../system/multimap.ts";
import { membersOf, packPieces } from "../../system/pack-pieces.ts";
import { failure } from "../exit.ts";
import { note } from "../output/terminal.ts";

/** Each digest takes room in an object. */
const MAX_PIECES = 5000;
/** Where a Dockerfile from outside its context is put. */
const ADDED_DOCKERFILE = ".orchctl.Dockerfile";

/** The files of this machine that a set of manifests names by digest. */
export class Uploads implements Packer {
  /** The text of each Dockerfile, by the first digest of its context. */
  readonly dockerfiles = new Multimap<string, string>();
  readonly #pieces = new Map<string, Piece>();
  readonly #contexts = new Map<string, ReturnType<Packer["context"]>>();

  context(source: BuildSource): ReturnType<Packer["context"]> {
    const key = JSON.stringify(source);
    const packed = this.#contexts.get(key) ?? readingFiles(() => this.#packContext(source));
    this.#contexts.set(key, packed);
    return packed;
  }

  files(path: string): string[] | undefined {
    return readingFiles(() => {
      const stats = statSync(path);
      if (!stats.isFile() && !stats.isDirectory()) return undefined;
      const members = membersOf(realpathSync(path, "buffer"), SHIPPED_ROOT, () => ({
        isWanted: true,
        mayHoldWanted: true,
      }));
      // As git has them, or a colleague's umask would restart every service that mounts them.
      return this.#add(
        path,
        packPieces(members, ({ mode }) => (mode & 0o100 ? 0o755 : 0o644)),
      );
    });
  }

  /** Sends what `objects` name and their namespace lacks. */
  async send(
    client: Client,
    objects: readonly ManifestObject[],
    signal: AbortSignal,
  ): Promise<void> {
    for (const namespace of new Set(objects.map(({ metadata }) => metadata.namespace))) {
      const named = stringsIn(objects.filter(({ metadata }) => metadata.namespace === namespace));
      const pieces = Array.from(new Set(named)).flatMap((text) => this.#pieces.get(text) ?? []);
      const sent = await new Content(client, namespace, signal)
        .upload(pieces)
        .catch((error: unknown) => {
          throw isApiError(error, "BadRequest")
            ? failure("a file changed while it was being uploaded; try again")
            : error;
        });
      const sizeOf = (some: readonly Piece[]): string =>
        `${formatBytes(some.reduce((sum, { size }) => sum + size, 0))}B`;
      if (sent.length > 0) note(`Uploaded ${sizeOf(sent)} of ${sizeOf(pieces)}.`);
    }
  }

  #packContext({
    folder,
    dockerfile = DEFAULT_DOCKERFILE,
    inline,
  }: BuildSource): ReturnType<Packer["context"]> {
    const path = resolve(folder, dockerfile);
    if (!existsSync(folder) || (inline === undefined && !existsSync(path))) return undefined;
    const text = inline === undefined ? readFileSync(path) : Buffer.from(inline);
    const isInside =
      inline === undefined &&
      !escapes(relative(folder, path)) &&
      realpathSync(path) === join(realpathSync(folder), relative(folder, path));
    const name = isInside ? relative(folder, path) : ADDED_DOCKERFILE;

    const ignoreFile = [
      ...(inline === undefined ? [`${path}.dockerignore`] : []),
      join(folder, ".dockerignore"),
    ].find((each) => existsSync(each));
    const ignore = readIgnoreFile(ignoreFile);
    const members = Array.from(
      membersOf(realpathSync(folder, "buffer"), "", (member) => {
        const shown = Buffer.from(member, "latin1").toString();
        const isWanted = member === "" || !ignore.matches(shown);
        return {
          isWanted: isWanted && member !== "",
          mayHoldWanted: isWanted || ignore.mayExceptWithin(shown),
        };
      }),
    );
    const inArchive = Buffer.from(name).toString("latin1");
    if (!members.some((member) => member.name === inArchive)) {
      members.push({ name: inArchive, content: text });
    }
    const context = this.#add(
      folder,
      packPieces(members, ({ mode }) => mode & 0o7777),
    );
    this.dockerfiles.add(context[0] ?? "", text.toString());
    return { context, dockerfile: name === DEFAULT_DOCKERFILE ? undefined : name };
  }

  #add(path: string, pieces: readonly Piece[]): string[] {
    if (pieces.length > MAX_PIECES) {
      throw new InputError(
        `${path} comes to more than the limit of 5,000 pieces; leave out what is not needed with .dockerignore`,
      );
    }
    for (const piece of pieces) this.#pieces.set(piece.digest, piece);
    return pieces.map(({ digest }) => digest);
  }
}

function readIgnoreFile(path: string | undefined): PathPatterns {
  try {
    return PathPatterns.ofIgnoreFile(path === undefined ? "" : readFileSync(path, "utf8"));
  } catch (error) {
    throw error instanceof SyntaxError ? new InputError(`${path}: ${error.message}`) : error;
  }
}

function readingFiles<T>(work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw isSystemError(error) ? new InputError(`it cannot be read: ${error.message}`) : error;
  }
}
