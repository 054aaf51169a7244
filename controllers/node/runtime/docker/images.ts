import { Readable } from "node:stream";
import type Docker from "dockerode";
import type { Container } from "../../../../api/objects/task/container.ts";
import { formatBytes } from "../../../../api/schema/units.ts";
import { lines } from "../../../../system/bytes.ts";
import type { Clock } from "../../../../system/clock.ts";
import { messageOf } from "../../../../system/errors.ts";
import { getOwn, numberAt, omit, parseJson, textAt, unsafeCast } from "../../../../system/json.ts";
import { interruptible, scoped } from "../../../../system/lifetime.ts";
import { KeyedMutex } from "../../../../system/keyed-mutex.ts";
import { StartError, type RegistryLogin } from "../runtime.ts";
import type { AgentState } from "../../state/agent-state.ts";
import { type Engine, EngineRefusal, ignoring } from "./engine.ts";
import { PAUSE_IMAGE, pauseArchive } from "./pause.ts";

const STALL_MS = 120_000;
const PROGRESS_EVERY_MS = 1000;
const LIST_EVERY_MS = 60_000;
const LISTED_IMAGES = 50;

/** `docker.io` for an image that names no registry. */
function registryOf(reference: string): string {
  const [first = "", ...rest] = reference.replace(/^https?:\/\//, "").split("/");
  const named = rest.length > 0 && (/[.:]/.test(first) || first === "localhost");
  return !named || /^(index|registry-1)\.docker\.io$/.test(first) ? "docker.io" : first;
}

/** Pulls images, and removes those that it pulled once they have gone unused. */
export class Images {
  readonly #engine: Engine;
  readonly #clock: Clock;
  readonly #state: Pick<AgentState, "get" | "set">;
  /** One pull per image at a time: whoever comes second usually finds it there. */
  readonly #turns = new KeyedMutex();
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

  /** Returns whether it pulled. */
  async ensure(
    { image = "", imagePullPolicy }: Container,
    logins: readonly RegistryLogin[],
    progress: (message: string) => void,
    signal: AbortSignal,
  ): Promise<boolean> {
    const attempt = async (): Promise<boolean> => {
      const present = (await this.inspect(image)) !== undefined;
      if (!present && imagePullPolicy === "Never") {
        throw new StartError(
          "pull",
          "ImagePullFailed",
          `image ${image} is not on its node, and imagePullPolicy is Never`,
        );
      }
      const pulls = !present || imagePullPolicy === "Always";
      if (pulls) await this.#pull(image, logins, progress, signal);
      this.#noteUse(image, !present);
      return pulls;
    };
    return interruptible(this.#turns.run(image, attempt), signal);
  }

  /** The image of containers that only hold a network. It is made here, so it needs no registry. */
  ensurePause(): Promise<string> {
    return this.#turns.run(PAUSE_IMAGE, async () => {
      if ((await this.inspect(PAUSE_IMAGE)) !== undefined) return PAUSE_IMAGE;
      const [repo, tag] = PAUSE_IMAGE.split(":");
      const archive = pauseArchive();
      const reply = await this.#engine.call((docker) =>
        docker.importImage(Readable.from([archive]), { repo, tag }),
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
        .filter((name) => !name.startsWith("<") && name !== PAUSE_IMAGE);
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
      await this.#turns.run(image, async () => {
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

  #noteUse(image: string, ours: boolean): void {
    const pulled = this.#state.get("pulled");
    if (ours || getOwn(pulled, image) !== undefined) {
      this.#state.set("pulled", { ...pulled, [image]: this.#clock.date() });
    }
  }

  async #pull(
    image: string,
    logins: readonly RegistryLogin[],
    progress: (message: string) => void,
    signal: AbortSignal,
  ): Promise<void> {
    const authconfig = logins.find(
      ({ serveraddress }) => registryOf(`${serveraddress}/`) === registryOf(image),
    );
    progress(`pulling ${image}`);
    try {
      const reply = await this.#engine.call((docker) => docker.pull(image, { authconfig }));
      await this.#follow(
        unsafeCast<Readable>(reply),
        (amount) => progress(`pulling ${image}: ${amount}`),
        signal,
      );
      this.#listed = undefined;
    } catch (error) {
      if (!(error instanceof EngineRefusal)) throw error;
      const remedy = /auth|denied/i.test(error.message)
        ? "Check its name and the task's imagePullSecrets."
        : "Check its name and tag, and that the node can reach the registry.";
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
      let cancel = this.#clock.after(STALL_MS, stalled);
      let toldAt = this.#clock.now();
      try {
        for await (const line of lines(this.#engine.drain(reply, scope.signal))) {
          const event = parseJson(line);
          const failure = textAt(event, "errorDetail", "message") ?? textAt(event, "error");
          if (failure !== undefined) throw new EngineRefusal(500, failure);
          cancel();
          cancel = this.#clock.after(STALL_MS, stalled);
          if (textAt(event, "status") === "Downloading") {
            layers.set(textAt(event, "id") ?? "", {
              current: numberAt(event, "progressDetail", "current") ?? 0,
              total: numberAt(event, "progressDetail", "total") ?? 0,
            });
          }
          if (layers.size === 0 || this.#clock.now() - toldAt < PROGRESS_EVERY_MS) continue;
          toldAt = this.#clock.now();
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
