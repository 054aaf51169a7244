import { Readable } from "node:stream";
import type Docker from "dockerode";
import type { Cause } from "../../../../api/objects/reasons.ts";
import { clusterImageOf, registryOf } from "../../../../api/objects/task/images.ts";
import { formatBytes } from "../../../../api/schema/units.ts";
import { lines } from "../../../../system/bytes.ts";
import type { Clock } from "../../../../system/clock.ts";
import { messageOf } from "../../../../system/errors.ts";
import { getOwn, numberAt, omit, parseJson, textAt, unsafeCast } from "../../../../system/json.ts";
import { interruptible, scoped } from "../../../../system/lifetime.ts";
import { KeyedMutex } from "../../../../system/keyed-mutex.ts";
import type { LocalImage } from "../../state/assignment.ts";
import { type ImageRequest, loginFor, type RegistryLogin, StartError } from "../runtime.ts";
import type { AgentState } from "../../state/agent-state.ts";
import { type Engine, EngineRefusal, ignoring } from "./engine.ts";
import { localImageOf, pullRemedy } from "./inspection.ts";
import { PAUSE_IMAGE, pauseArchive } from "./pause.ts";

const STALL_MS = 120_000;
const PROGRESS_EVERY_MS = 1000;
const LIST_EVERY_MS = 60_000;
const LISTED_IMAGES = 50;

interface Found {
  info: Docker.ImageInspectInfo;
  pulled: boolean;
}

/** Gets images into the engine, and removes those that it brought once they have gone unused. */
export class ImageCache {
  readonly #engine: Engine;
  readonly #clock: Clock;
  readonly #state: Pick<AgentState, "get" | "set">;
  /** One pull per image at a time: whoever comes second usually finds it there. */
  readonly #locks = new KeyedMutex();
  #listed: { at: number; names: string[] } | undefined;

  constructor(engine: Engine, clock: Clock, state: Pick<AgentState, "get" | "set">) {
    this.#engine = engine;
    this.#clock = clock;
    this.#state = state;
  }

  inspect(image: string): Promise<Docker.ImageInspectInfo | undefined> {
    return ignoring(
      [404],
      this.#engine.call((docker) => docker.getImage(image).inspect()),
    );
  }

  ensure(
    request: ImageRequest,
    progress: (cause: Cause) => void,
    signal: AbortSignal,
  ): Promise<{ image: LocalImage; pulled: boolean }> {
    const {
      container: { image = "" },
      stored,
    } = request;
    const name = stored?.variant.tag ?? image;
    const attempt = async (): Promise<{ image: LocalImage; pulled: boolean }> => {
      const before = await this.inspect(name);
      const { info, pulled } = stored
        ? await this.#fetch(stored, before, progress, signal)
        : await this.#find(request, before, progress, signal);
      this.noteUse(name, pulled && before === undefined);
      // A tag may move, and what it leaves behind is found again only by its id.
      if (!stored) this.noteUse(info.Id, pulled && info.Id !== before?.Id);
      const isNamed = info.Id === (pulled ? await this.inspect(name) : before)?.Id;
      return { image: localImageOf(info, name, isNamed), pulled };
    };
    return interruptible(this.holdingName(name, attempt), signal);
  }

  /** Meanwhile no task finds or pulls an image of this name, however it spells that. */
  holdingName<T>(name: string, work: () => Promise<T>): Promise<T> {
    const short = name.replace(/^((index\.)?docker\.io\/)?(library\/)?|:latest$/g, "");
    return this.#locks.run(short, work);
  }

  async #find(
    { container: { image = "", imagePullPolicy }, pin, logins }: ImageRequest,
    named: Docker.ImageInspectInfo | undefined,
    progress: (cause: Cause) => void,
    signal: AbortSignal,
  ): Promise<Found> {
    const pinned = pin && (pin.id === named?.Id ? named : await this.inspect(pin.id));
    if (pinned !== undefined) return { info: pinned, pulled: false };
    // An image that never came from a registry has only its tag to go by on another node.
    const wanted = imagePullPolicy === "Never" ? image : (pin?.digest ?? image);
    const present = wanted === image ? named : await this.inspect(wanted);
    if (present !== undefined && imagePullPolicy !== "Always") {
      return { info: present, pulled: false };
    }
    if (imagePullPolicy === "Never") {
      throw new StartError(
        "pull",
        "ImagePullFailed",
        `image ${image} is not on its node, and imagePullPolicy is Never`,
      );
    }
    await this.#pull(wanted, logins, progress, signal);
    return { info: await this.#arrived(wanted), pulled: true };
  }

  async #fetch(
    { variant, content }: NonNullable<ImageRequest["stored"]>,
    present: Docker.ImageInspectInfo | undefined,
    progress: (cause: Cause) => void,
    signal: AbortSignal,
  ): Promise<Found> {
    if (present !== undefined) return { info: present, pulled: false };
    if (variant.content === undefined) {
      throw new StartError(
        "wait",
        "Pulling",
        `waits for its image to come from ${variant.nodeName}, which built it`,
      );
    }
    const { loadImage } = await import("./load.ts");
    await loadImage(
      this.#engine,
      { tag: variant.tag, ...variant.content },
      content,
      this.#throttled(progress),
      signal,
    );
    return { info: await this.#arrived(variant.tag), pulled: true };
  }

  async #arrived(image: string): Promise<Docker.ImageInspectInfo> {
    const info = await this.inspect(image);
    if (info === undefined) throw new Error(`image ${image} was removed as soon as it had come`);
    return info;
  }

  /** Each report is a write to the cluster. */
  #throttled(progress: (cause: Cause) => void): (message: string) => void {
    let toldAt = this.#clock.now();
    return (message) => {
      if (this.#clock.now() - toldAt < PROGRESS_EVERY_MS) return;
      toldAt = this.#clock.now();
      progress({ reason: "Pulling", message, details: { isDownloading: true } });
    };
  }

  /** The image of containers that only hold a network. It is made here, so it needs no registry. */
  ensurePause(): Promise<string> {
    return this.#locks.run(PAUSE_IMAGE, async () => {
      if ((await this.inspect(PAUSE_IMAGE)) !== undefined) return PAUSE_IMAGE;
      const archive = pauseArchive();
      // Podman ignores a tag that is given apart from the name.
      const reply = await this.#engine.call((docker) =>
        docker.importImage(Readable.from([archive]), { repo: PAUSE_IMAGE }),
      );
      await scoped(undefined, (scope) =>
        this.#follow(unsafeCast<Readable>(reply), () => {}, scope.signal),
      );
      return PAUSE_IMAGE;
    });
  }

  /** The largest images, which are the ones worth not pulling again. */
  async names(): Promise<string[]> {
    if (this.#listed === undefined || this.#clock.now() - this.#listed.at > LIST_EVERY_MS) {
      const images = (await this.#engine.call((docker) => docker.listImages())).toSorted(
        (a, b) => b.Size - a.Size,
      );
      const names = images
        .flatMap(({ RepoTags }) => RepoTags ?? [])
        .filter(
          (name) =>
            !name.startsWith("<") && name !== PAUSE_IMAGE && clusterImageOf(name) === undefined,
        );
      this.#listed = { at: this.#clock.now(), names: names.slice(0, LISTED_IMAGES).toSorted() };
    }
    return this.#listed.names;
  }

  /** Never by force, so an image that any container uses stays. */
  async collect(unusedMs: number, needed: ReadonlySet<string | undefined>): Promise<void> {
    for (const [image, usedAt] of Object.entries(this.#state.get("pulled") ?? {})) {
      if (needed.has(image)) {
        this.#state.set("pulled", { ...this.#state.get("pulled"), [image]: this.#clock.date() });
      }
      if (needed.has(image) || this.#clock.date() - usedAt < unusedMs) continue;
      await this.holdingName(image, async () => {
        const info = await this.inspect(image);
        // Removing an id would take its last tag with it, which may be the user's.
        const isTagged = info?.Id === image && Boolean(info.RepoTags?.length);
        if (isTagged || (info !== undefined && needed.has(info.Id))) return;
        await ignoring(
          [404, 409],
          this.#engine.call((docker) => docker.getImage(image).remove()),
        );
        if ((await this.inspect(image)) === undefined) {
          this.#state.set("pulled", omit(this.#state.get("pulled") ?? {}, image));
        }
        this.#listed = undefined;
      });
    }
  }

  /** `image` is an id or a tag. If `ours`, it is removed once unused. */
  noteUse(image: string, ours: boolean): void {
    const pulled = this.#state.get("pulled");
    if (ours || getOwn(pulled, image) !== undefined) {
      this.#state.set("pulled", { ...pulled, [image]: this.#clock.date() });
    }
  }

  async #pull(
    image: string,
    logins: readonly RegistryLogin[],
    progress: (cause: Cause) => void,
    signal: AbortSignal,
  ): Promise<void> {
    const authconfig = loginFor(logins, registryOf(image));
    const report = this.#throttled(progress);
    progress({ reason: "Pulling", message: `pulling ${image}` });
    try {
      const reply = await this.#engine.call((docker) => docker.pull(image, { authconfig }));
      await this.#follow(
        unsafeCast<Readable>(reply),
        (amount) => report(`pulling ${image}: ${amount}`),
        signal,
      );
      this.#listed = undefined;
    } catch (error) {
      if (!(error instanceof EngineRefusal)) throw error;
      const remedy = pullRemedy(error.message);
      throw new StartError(
        "pull",
        "ImagePullFailed",
        `image ${image} cannot be pulled: ${messageOf(error)}. ${remedy}`,
      );
    }
  }

  /** A failure arrives as a line in a reply that began with 200. */
  #follow(reply: Readable, progress: (amount: string) => void, signal: AbortSignal): Promise<void> {
    return scoped(signal, async (scope) => {
      const stalled = (): void => scope.abort(new EngineRefusal(500, "the download has stalled"));
      const layers = new Map<string, { current: number; total: number }>();
      const lastLines = new Map<string | undefined, string>();
      let cancel = this.#clock.after(STALL_MS, stalled);
      try {
        for await (const line of lines(this.#engine.drain(reply, scope.signal))) {
          const event = parseJson(line);
          const failure = textAt(event, "errorDetail", "message") ?? textAt(event, "error");
          if (failure !== undefined) throw new EngineRefusal(500, failure);
          // With the containerd store, a download that has stalled keeps repeating its line.
          if (lastLines.get(textAt(event, "id")) === line) continue;
          lastLines.set(textAt(event, "id"), line);
          cancel();
          cancel = this.#clock.after(STALL_MS, stalled);
          if (textAt(event, "status") === "Downloading") {
            layers.set(textAt(event, "id") ?? "", {
              current: numberAt(event, "progressDetail", "current") ?? 0,
              total: numberAt(event, "progressDetail", "total") ?? 0,
            });
          }
          if (layers.size === 0) continue;
          const sum = (field: "current" | "total"): string =>
            formatBytes(Array.from(layers.values()).reduce((all, layer) => all + layer[field], 0));
          progress(`${sum("current")} of ${sum("total")}`);
        }
      } finally {
        cancel();
      }
    });
  }
}
